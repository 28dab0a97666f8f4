#[cfg(feature = "shared-data")]
mod corpus;
#[cfg(feature = "shared-data")]
mod go;
mod hostile;
mod loading;
mod richgraph;
mod root;
#[cfg(feature = "shared-data")]
mod soundness;
#[cfg(feature = "shared-data")]
mod starts;

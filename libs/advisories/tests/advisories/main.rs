mod distributions;
mod importing;
mod matching;
mod properties;
mod purls;
#[cfg(feature = "shared-data")]
mod real_feeds;
mod samples;
#[cfg(feature = "shared-data")]
mod vectors;

mod diffs;
mod reading;
mod sample;
mod writing;

//! Copies scores to Parquet, NDJSON and PostgreSQL.

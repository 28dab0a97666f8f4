//! A table as one Parquet file, through the column writers: the Arrow crates would add minutes to a build.

use crate::table::{Column, Table};
use parquet::basic::Compression;
use parquet::data_type::{BoolType, ByteArrayType, DataType, DoubleType, Int64Type};
use parquet::errors::Result;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use std::sync::Arc;

fn field((name, column): &(&str, Column)) -> String {
    match column {
        Column::Text(_) => format!("optional binary {name} (STRING);"),
        Column::Integer(_) => format!("optional int64 {name};"),
        Column::Number(_) => format!("optional double {name};"),
        Column::Flag(_) => format!("optional boolean {name};"),
        Column::Time(_) => format!("optional int64 {name} (TIMESTAMP(MILLIS,true));"),
    }
}

fn write<T: DataType, V>(
    out: &mut SerializedColumnWriter,
    values: &[Option<V>],
    convert: fn(&V) -> T::T,
) -> Result<usize> {
    // In Parquet, a definition level of one says that an optional value is there.
    let levels: Vec<i16> = values.iter().map(|value| if value.is_some() { 1 } else { 0 }).collect();
    let present: Vec<_> = values.iter().flatten().map(convert).collect();
    out.typed::<T>().write_batch(&present, Some(&levels), None)
}

pub fn encode(table: &Table) -> Result<Vec<u8>> {
    let fields: String = table.columns.iter().map(field).collect();
    let schema = parquet::schema::parser::parse_message_type(&format!("message {} {{ {fields} }}", table.name))?;
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut file = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties))?;
    if table.rows > 0 {
        let mut group = file.next_row_group()?;
        for (_, column) in &table.columns {
            let Some(mut out) = group.next_column()? else { break };
            match column {
                Column::Text(values) => write::<ByteArrayType, _>(&mut out, values, |text| text.as_str().into()),
                Column::Integer(values) => write::<Int64Type, _>(&mut out, values, |number| *number),
                Column::Number(values) => write::<DoubleType, _>(&mut out, values, |number| *number),
                Column::Flag(values) => write::<BoolType, _>(&mut out, values, |flag| *flag),
                Column::Time(values) => write::<Int64Type, _>(&mut out, values, |time| time.0.saturating_mul(1000)),
            }?;
            out.close()?;
        }
        group.close()?;
    }
    file.into_inner()
}

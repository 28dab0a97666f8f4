//! The same model as `cyclonedx.v1_6.Bom`, with the field numbers of `bom-1.6.proto`.
//!
//! Generated code would need `protoc` at build time and a second copy of the model, to write three wire types.

use super::model::*;

const SHA_256: u64 = 3;
const REFERENCE_TO_BOM: u64 = 5;

/// How a field's value is laid out.
#[derive(Clone, Copy)]
enum WireType {
    Varint = 0,
    Fixed64 = 1,
    LengthDelimited = 2,
}

#[derive(Default)]
struct Wire(Vec<u8>);

impl Wire {
    fn varint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    fn tag(&mut self, field: u64, wire_type: WireType) -> &mut Self {
        self.varint(field << 3 | wire_type as u64)
    }

    fn number(&mut self, field: u64, value: u64) -> &mut Self {
        self.tag(field, WireType::Varint).varint(value)
    }

    fn double(&mut self, field: u64, value: f64) -> &mut Self {
        self.tag(field, WireType::Fixed64);
        self.0.extend(value.to_le_bytes());
        self
    }

    fn bytes(&mut self, field: u64, bytes: &[u8]) -> &mut Self {
        self.tag(field, WireType::LengthDelimited).varint(bytes.len() as u64);
        self.0.extend(bytes);
        self
    }

    fn text(&mut self, field: u64, text: &str) -> &mut Self {
        if text.is_empty() { self } else { self.bytes(field, text.as_bytes()) }
    }

    fn messages<T>(
        &mut self,
        field: u64,
        items: impl IntoIterator<Item = T>,
        write: impl Fn(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        let mut inner = Self::default();
        for item in items {
            inner.0.clear();
            write(&mut inner, item);
            self.bytes(field, &inner.0);
        }
        self
    }

    fn hashes(&mut self, field: u64, hashes: &[Hash]) -> &mut Self {
        self.messages(field, hashes, |wire, hash| wire.number(1, SHA_256).text(2, &hash.content))
    }

    fn links(&mut self, field: u64, links: &[Link]) -> &mut Self {
        self.messages(field, links, |wire, link| {
            wire.number(1, REFERENCE_TO_BOM).text(2, &link.url).hashes(4, &link.hashes)
        })
    }

    fn properties(&mut self, field: u64, properties: &[Property]) -> &mut Self {
        self.messages(field, properties, |wire, property| wire.text(1, property.name).text(2, &property.value))
    }

    fn component(&mut self, component: &Component) -> &mut Self {
        self.number(1, component.kind as u64)
            .text(3, component.reference.unwrap_or_default())
            .text(7, component.group.unwrap_or_default())
            .text(8, component.name)
            .text(9, component.version)
            .hashes(12, &component.hashes)
            .messages(13, &component.licenses, |wire, choice| match choice {
                LicenseChoice::License(License::Id(id)) => wire.messages(1, [id], |wire, id| wire.text(1, id)),
                LicenseChoice::License(License::Name(name)) => {
                    wire.messages(1, [name], |wire, name| wire.text(2, name))
                }
                LicenseChoice::Expression(expression) => wire.text(2, expression),
            })
            .text(16, component.purl.as_deref().unwrap_or_default())
            .links(20, &component.external_references)
            .properties(22, &component.properties)
            .messages(23, &component.evidence, |wire, evidence| {
                wire.messages(4, &evidence.occurrences, |wire, place| wire.text(2, &place.location))
            })
    }

    fn vulnerability(&mut self, flaw: &Vulnerability) -> &mut Self {
        self.text(1, flaw.reference)
            .text(2, flaw.id)
            .messages(5, &flaw.ratings, |wire, rating| {
                if let Some(score) = rating.score {
                    wire.double(2, score);
                }
                wire.number(3, rating.severity as u64)
            })
            .text(7, flaw.description)
            .text(9, flaw.recommendation.as_deref().unwrap_or_default())
            .messages(17, &flaw.affects, |wire, affected| wire.text(1, affected.r#ref))
            .properties(18, &flaw.properties)
    }
}

pub fn encode(bom: &Bom) -> Vec<u8> {
    let mut wire = Wire::default();
    wire.text(1, bom.spec_version)
        .number(2, bom.version)
        .text(3, &bom.serial_number)
        .messages(4, [&bom.metadata], |wire, metadata| {
            wire.messages(1, metadata.timestamp, |wire, time| wire.number(1, time.0 as u64))
                .messages(2, [&metadata.tools], |wire, tools| wire.messages(6, &tools.components, Wire::component))
                .messages(4, [&metadata.component], Wire::component)
                .properties(8, &metadata.properties)
        })
        .messages(5, &bom.components, Wire::component)
        .links(7, &bom.external_references)
        .messages(8, &bom.dependencies, |wire, needs| {
            wire.text(1, needs.r#ref).messages(2, &needs.depends_on, |wire, id| wire.text(1, id))
        })
        .messages(10, &bom.vulnerabilities, Wire::vulnerability);
    wire.0
}

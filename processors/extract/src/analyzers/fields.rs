//! `Name: value` paragraphs, which dpkg, Python and jar manifests all took from mail headers.

pub struct Paragraph<'a>(Vec<(&'a str, String)>);

impl Paragraph<'_> {
    /// Each value of a field, whatever the case of its name. Empty ones are left out.
    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        let named = self.0.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.trim()).filter(|value| !value.is_empty())
    }

    pub fn get(&self, name: &'static str) -> Option<&str> {
        self.all(name).next()
    }
}

/// A continuation line is joined to its field after a line break, less its first blank.
pub fn paragraphs(text: &str) -> impl Iterator<Item = Paragraph<'_>> {
    let mut lines = text.lines();
    std::iter::from_fn(move || {
        let mut fields = Vec::<(&str, String)>::new();
        for line in lines.by_ref() {
            match (line.strip_prefix([' ', '\t']), fields.last_mut()) {
                (_, None) if line.trim().is_empty() => {}
                (Some(rest), Some((_, value))) => value.extend(["\n", rest]),
                _ if line.is_empty() => break,
                _ => fields
                    .push(line.split_once(':').map_or((line, String::new()), |(name, value)| (name, value.into()))),
            }
        }
        (!fields.is_empty()).then_some(Paragraph(fields))
    })
}

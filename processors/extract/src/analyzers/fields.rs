//! `Name: value` paragraphs, which dpkg, Python and jar manifests all took from mail headers.

pub struct Paragraph<'a>(Vec<Field<'a>>);

struct Field<'a> {
    name: &'a str,
    value: String,
}

impl Paragraph<'_> {
    /// Each value of a field, whatever the case of its name. Empty ones are left out.
    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        let named = self.0.iter().filter(move |field| field.name.eq_ignore_ascii_case(name));
        named.map(|field| field.value.trim()).filter(|value| !value.is_empty())
    }

    pub fn get(&self, name: &'static str) -> Option<&str> {
        self.all(name).next()
    }
}

/// A continuation line is joined to its field after a line break, less its first blank.
pub fn paragraphs(text: &str) -> impl Iterator<Item = Paragraph<'_>> {
    let mut lines = text.lines();
    std::iter::from_fn(move || {
        let mut fields: Vec<Field> = Vec::new();
        for line in lines.by_ref() {
            match (line.strip_prefix([' ', '\t']), fields.last_mut()) {
                (_, None) if line.trim().is_empty() => {}
                (Some(rest), Some(field)) => field.value.extend(["\n", rest]),
                _ if line.is_empty() => break,
                _ => {
                    let (name, value) = line.split_once(':').unwrap_or((line, ""));
                    fields.push(Field { name, value: value.into() });
                }
            }
        }
        if fields.is_empty() { None } else { Some(Paragraph(fields)) }
    })
}

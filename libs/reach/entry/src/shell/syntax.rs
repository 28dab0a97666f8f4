//! An owned syntax tree, so that a function outlives the file that defined it.

use proofline_schemas::reach::Place;
use std::ops::{ControlFlow, Range};
use std::rc::Rc;
use tree_sitter::{ParseOptions, Parser, TreeCursor};

const MAX_TREE_DEPTH: usize = 150;
/// The parser reports once for every hundred operations.
const MAX_PARSER_REPORTS: usize = 50_000;

pub(crate) struct Source {
    pub text: Rc<str>,
    origin: Place,
    /// The text is a whole file, and has lines of its own.
    is_file: bool,
}

pub(super) struct Node {
    pub kind: &'static str,
    /// The role that the node has in its parent, or nothing.
    pub field: &'static str,
    pub is_named: bool,
    /// Followed by `&`.
    pub background: bool,
    pub at: Place,
    pub range: Range<usize>,
    pub children: Vec<Rc<Node>>,
    source: Rc<str>,
}

pub(super) struct Parsed {
    /// `None` for a script that is beyond the limits.
    pub tree: Option<Rc<Node>>,
    /// The first place that could not be parsed.
    pub first_error: Option<Place>,
}

impl Source {
    pub fn file(text: String, path: &str) -> Self {
        Self { text: text.into(), origin: Place { file: path.to_owned(), line: 0 }, is_file: true }
    }

    pub fn inline(text: &str, at: &Place) -> Self {
        Self { text: text.into(), origin: at.clone(), is_file: false }
    }

    pub(super) fn place(&self, row: usize) -> Place {
        Place { file: self.origin.file.clone(), line: if self.is_file { row as u32 + 1 } else { self.origin.line } }
    }

    pub(super) fn parse(&self) -> Parsed {
        let mut parser = Parser::new();
        let mut reports = 0;
        let mut fault = None;
        let mut progress = |_: &_| {
            reports += 1;
            if reports > MAX_PARSER_REPORTS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        // The grammar's scanner hands characters to the C library's ASCII-only tests.
        let ascii: Vec<u8> =
            self.text.bytes().map(|byte| if byte.is_ascii() && byte != 0 { byte } else { b'_' }).collect();
        let tree = parser.set_language(&tree_sitter_bash::LANGUAGE.into()).ok().and_then(|()| {
            let options = ParseOptions::new().progress_callback(&mut progress);
            parser.parse_with_options(&mut |offset, _| ascii.get(offset..).unwrap_or_default(), None, Some(options))
        });
        let root = tree.and_then(|tree| self.convert(&mut tree.walk(), 0, &mut fault));
        Parsed { tree: root.map(Rc::new), first_error: fault }
    }

    fn convert(&self, cursor: &mut TreeCursor, depth: usize, fault: &mut Option<Place>) -> Option<Node> {
        let node = cursor.node();
        let at = self.place(node.start_position().row);
        let field = intern(cursor.field_name().unwrap_or_default());
        if node.is_error() || node.is_missing() {
            fault.get_or_insert_with(|| at.clone());
        }
        let mut children: Vec<Node> = Vec::new();
        if cursor.goto_first_child() {
            loop {
                if depth >= MAX_TREE_DEPTH {
                    return None;
                }
                let child = self.convert(cursor, depth + 1, fault)?;
                if child.kind == "&"
                    && let Some(job) = children.last_mut()
                {
                    job.background = true;
                }
                if child.kind != "comment" {
                    children.push(child);
                }
                if !cursor.goto_next_sibling() {
                    break;
                }
            }
            cursor.goto_parent();
        }
        let kind = intern(node.kind());
        let is_named = node.is_named();
        let range = node.byte_range();
        let children = children.into_iter().map(Rc::new).collect();
        Some(Node { kind, field, is_named, background: false, at, range, children, source: self.text.clone() })
    }
}

/// The grammar's own copy of a node kind or field name, which lives as long as the program.
fn intern(name: &str) -> &'static str {
    static NAMES: std::sync::LazyLock<std::collections::HashSet<String>> = std::sync::LazyLock::new(|| {
        let language = tree_sitter::Language::from(tree_sitter_bash::LANGUAGE);
        let kinds = (0..language.node_kind_count() as u16).filter_map(|id| language.node_kind_for_id(id));
        let fields = (1..=language.field_count() as u16).filter_map(|id| language.field_name_for_id(id));
        kinds.chain(fields).map(str::to_owned).collect()
    });
    NAMES.get(name).map_or("", String::as_str)
}

impl Node {
    pub fn text(&self) -> &str {
        self.slice(self.range.clone())
    }

    pub fn slice(&self, range: Range<usize>) -> &str {
        self.source.get(range).unwrap_or_default()
    }

    pub fn named(&self) -> impl Iterator<Item = &Rc<Node>> {
        self.children.iter().filter(|child| child.is_named)
    }

    pub fn field(&self, name: &str) -> Option<&Rc<Node>> {
        self.children.iter().find(|child| child.field == name)
    }

    /// The name in a word that is just `$name`, `${name}` or either in quotes.
    pub fn sole_variable(&self) -> Option<&str> {
        let name = self.text().trim_matches('"').strip_prefix('$')?.trim_start_matches('{').trim_end_matches('}');
        let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if plain && name.starts_with(|c: char| !c.is_ascii_digit()) { Some(name) } else { None }
    }
}

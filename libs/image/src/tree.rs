//! The file tree that an image's layers make, with the layer that introduced each file.

use crate::{ImageError, limits};
use proofline_schemas::layer::{Entry, EntryKind, FileEntry};
use std::collections::BTreeMap;

const WHITEOUT: &str = ".wh.";
const OPAQUE: &str = ".wh..wh..opq";
const ROOT: usize = 0;

/// Makes a path absolute, with no empty, `.` or `..` part. `..` stops at the root.
pub fn normalize(path: &str) -> String {
    let mut normal = String::with_capacity(path.len() + 1);
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => normal.truncate(normal.rfind('/').unwrap_or(0)),
            name => normal.extend(["/", name]),
        }
    }
    if normal.is_empty() { "/".to_owned() } else { normal }
}

/// An entry, by its layer's place in the image and its own in the layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    pub layer: u32,
    pub entry: u32,
}

/// A regular file of the final tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TreeFile<'a> {
    pub entry: &'a FileEntry,
    /// Where its bytes are: for a hard link, at the link's target.
    pub content: Origin,
    /// The layer that put it at this path.
    pub introduced_by: u32,
    /// The entry of that layer that did so.
    pub entry_index: u32,
}

enum Node<'a> {
    Directory(BTreeMap<&'a str, usize>),
    File(TreeFile<'a>),
    Symlink(&'a str),
    Other(Origin),
}

pub struct Tree<'a> {
    /// Removed nodes stay here, unreachable.
    nodes: Vec<Node<'a>>,
    layers: u32,
    entries: usize,
    directories: usize,
}

impl Default for Tree<'_> {
    fn default() -> Self {
        Self { nodes: vec![Node::Directory(BTreeMap::new())], layers: 0, entries: 0, directories: 0 }
    }
}

/// The names from the root to a node, each with its own node.
type Trail<'p> = Vec<(&'p str, usize)>;

fn end_of(trail: &Trail) -> usize {
    trail.last().map_or(ROOT, |&(_, node)| node)
}

fn path_of(trail: &Trail) -> String {
    if trail.is_empty() { "/".to_owned() } else { trail.iter().flat_map(|(name, _)| ["/", name]).collect() }
}

impl<'a> Tree<'a> {
    /// Applies the next layer. Its whiteouts act on the layers below, wherever they stand in its tar.
    pub fn apply(&mut self, entries: &'a [Entry]) -> Result<(), ImageError> {
        let over = |what, limit| {
            Err(ImageError::Invalid(format!("the image has more than the {what} count limit of {limit}")))
        };
        self.entries += entries.len();
        if self.entries > limits::ENTRIES_PER_IMAGE {
            return over("file", limits::ENTRIES_PER_IMAGE);
        }
        let named = entries.iter().zip(0..).filter_map(|(entry, index)| {
            let (parent, name) = entry.path.rsplit_once('/').filter(|(_, name)| !name.is_empty())?;
            Some((entry, index, parent, name))
        });
        for (_, _, parent, name) in named.clone().filter(|(.., name)| name.starts_with(WHITEOUT)) {
            // As in overlayfs, a whiteout does not reach through a lower layer's symlink.
            let directory = parent.split('/').skip(1).try_fold(ROOT, |node, name| self.child(node, name));
            match directory.map(|node| &mut self.nodes[node]) {
                Some(Node::Directory(children)) if name == OPAQUE => children.clear(),
                Some(Node::Directory(children)) => drop(children.remove(&name[WHITEOUT.len()..])),
                _ => {}
            }
        }
        let mut last_parent = None;
        for (entry, index, parent, name) in named.filter(|(.., name)| !name.starts_with(WHITEOUT)) {
            let directory = match last_parent {
                Some((path, directory)) if path == parent => directory,
                _ => self.make_directories(parent),
            };
            last_parent = Some((parent, directory));
            self.add(directory, name, entry, Origin { layer: self.layers, entry: index });
            if self.directories > limits::DIRECTORIES_PER_IMAGE {
                return over("directory", limits::DIRECTORIES_PER_IMAGE);
            }
        }
        self.layers += 1;
        Ok(())
    }

    fn add(&mut self, directory: usize, name: &'a str, entry: &'a Entry, origin: Origin) {
        let node = match &entry.kind {
            EntryKind::Directory if self.child(directory, name).is_some_and(|node| self.is_directory(node)) => return,
            EntryKind::Directory => Node::Directory(BTreeMap::new()),
            EntryKind::File(file) => Node::File(TreeFile {
                entry: file,
                content: origin,
                introduced_by: origin.layer,
                entry_index: origin.entry,
            }),
            EntryKind::Symlink(target) => Node::Symlink(target),
            EntryKind::HardLink(target) => match self.resolve(target, false).map(|trail| &self.nodes[end_of(&trail)]) {
                Some(Node::File(file)) => {
                    Node::File(TreeFile { introduced_by: origin.layer, entry_index: origin.entry, ..*file })
                }
                Some(Node::Symlink(target)) => Node::Symlink(target),
                _ => Node::Other(origin),
            },
            EntryKind::Other => Node::Other(origin),
        };
        self.insert(directory, name, node);
    }

    fn insert(&mut self, directory: usize, name: &'a str, node: Node<'a>) -> usize {
        let index = self.nodes.len();
        self.directories += usize::from(matches!(node, Node::Directory(_)));
        self.nodes.push(node);
        if let Node::Directory(children) = &mut self.nodes[directory] {
            children.insert(name, index);
        }
        index
    }

    /// The directory at `path`, through symlinks. Parts that are missing, or are not directories, are made so.
    fn make_directories(&mut self, path: &'a str) -> usize {
        let find = |path| self.resolve(path, true).map(|trail| end_of(&trail)).filter(|&node| self.is_directory(node));
        if let Some(directory) = find(path) {
            return directory;
        }
        let ends: Vec<_> = path.match_indices('/').map(|(at, _)| at).collect();
        let present = ends[..ends.partition_point(|&end| find(&path[..end]).is_some())].last().map_or(0, |&end| end);
        let (start, missing) = (find(&path[..present]).unwrap_or(ROOT), path[present..].split('/').skip(1));
        missing.fold(start, |parent, name| self.insert(parent, name, Node::Directory(BTreeMap::new())))
    }

    fn is_directory(&self, node: usize) -> bool {
        matches!(self.nodes[node], Node::Directory(_))
    }

    fn child(&self, node: usize, name: &str) -> Option<usize> {
        if let Node::Directory(children) = &self.nodes[node] { children.get(name).copied() } else { None }
    }

    /// Follows a path as the kernel would inside this root.
    fn resolve<'p>(&self, path: &'p str, follow_last: bool) -> Option<Trail<'p>>
    where
        'a: 'p,
    {
        let (mut pending, mut trail, mut hops) = (path.rsplit('/').collect::<Vec<_>>(), Trail::new(), 0);
        while let Some(name) = pending.pop() {
            match name {
                "" | "." => {}
                ".." => drop(trail.pop()),
                name => match self.child(end_of(&trail), name).map(|node| (node, &self.nodes[node]))? {
                    (_, Node::Symlink(target)) if follow_last || !pending.is_empty() => {
                        hops += 1;
                        if hops > limits::SYMLINK_HOPS {
                            return None;
                        }
                        if target.starts_with('/') {
                            trail.clear();
                        }
                        pending.extend(target.rsplit('/'));
                    }
                    (node, _) => trail.push((name, node)),
                },
            }
        }
        Some(trail)
    }

    /// The regular file that a path leads to, and its real path.
    pub fn file(&self, path: &str) -> Option<(String, TreeFile<'a>)> {
        self.file_at(&self.resolve(path, true)?)
    }

    /// The same, unless the last part of the path is a symlink: a package that ships a link does not own its target.
    pub fn file_unless_link(&self, path: &str) -> Option<(String, TreeFile<'a>)> {
        self.file_at(&self.resolve(path, false)?)
    }

    fn file_at(&self, trail: &Trail) -> Option<(String, TreeFile<'a>)> {
        if let Node::File(file) = self.nodes[end_of(trail)] { Some((path_of(trail), file)) } else { None }
    }

    /// The real path of a directory.
    pub fn directory(&self, path: &str) -> Option<String> {
        self.resolve(path, true).filter(|trail| self.is_directory(end_of(trail))).map(|trail| path_of(&trail))
    }

    /// The names in a directory, sorted.
    pub fn list(&self, path: &str) -> Vec<&'a str> {
        match self.resolve(path, true).map(|trail| &self.nodes[end_of(&trail)]) {
            Some(Node::Directory(children)) => children.keys().copied().collect(),
            _ => Vec::new(),
        }
    }

    /// The path of everything but a directory whose name is `wanted`. No link is followed.
    pub fn paths_named(&self, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let (mut found, mut path, mut pending) = (Vec::new(), String::new(), vec![(0, "", ROOT)]);
        while let Some((parent_length, name, node)) = pending.pop() {
            let Node::Directory(children) = &self.nodes[node] else { continue };
            path.truncate(parent_length);
            path.extend([name, "/"]);
            for (&name, &child) in children {
                if self.is_directory(child) {
                    pending.push((path.len(), name, child));
                } else if wanted(name) {
                    found.push(format!("{path}{name}"));
                }
            }
        }
        found
    }

    /// Calls `visit` with the real path and the origin of every regular and special file, in a fixed order.
    pub fn walk(&self, visit: &mut dyn FnMut(&str, Origin, Option<TreeFile<'a>>)) {
        self.walk_below("/", &|_| true, visit);
    }

    /// The same below one directory, entering only the directories whose names pass `enter`.
    pub fn walk_below(
        &self,
        directory: &str,
        enter: &dyn Fn(&str) -> bool,
        visit: &mut dyn FnMut(&str, Origin, Option<TreeFile<'a>>),
    ) {
        let Some(trail) = self.resolve(directory, true) else { return };
        let (mut path, start) = (path_of(&trail).trim_end_matches('/').to_owned(), end_of(&trail));
        let mut pending = vec![(path.len(), "", start)];
        while let Some((parent_length, name, node)) = pending.pop() {
            path.truncate(parent_length);
            if node != start {
                path.extend(["/", name]);
            }
            match &self.nodes[node] {
                Node::Directory(_) if node != start && !enter(name) => {}
                Node::Directory(children) => {
                    pending.extend(children.iter().rev().map(|(&name, &child)| (path.len(), name, child)));
                }
                Node::File(file) => visit(&path, file.content, Some(*file)),
                Node::Other(origin) => visit(&path, *origin, None),
                Node::Symlink(_) => {}
            }
        }
    }
}

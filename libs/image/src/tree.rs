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

/// One name of a path, with the node that it leads to.
struct Step<'p> {
    name: &'p str,
    node: usize,
}

/// The steps from the root to a node.
type Trail<'p> = Vec<Step<'p>>;

fn end_of(trail: &Trail) -> usize {
    trail.last().map_or(ROOT, |step| step.node)
}

fn path_of(trail: &Trail) -> String {
    if trail.is_empty() { "/".to_owned() } else { trail.iter().flat_map(|step| ["/", step.name]).collect() }
}

/// What to do with a symlink that is the last part of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LastLink {
    Follow,
    Keep,
}

/// A node that a walk has yet to visit.
struct Pending<'a> {
    /// How much of the walk's current path leads to the node's parent.
    parent_length: usize,
    name: &'a str,
    node: usize,
}

/// An entry's directory and its name. The root has neither.
fn parent_and_name(entry: &Entry) -> Option<(&str, &str)> {
    entry.path.rsplit_once('/').filter(|(_, name)| !name.is_empty())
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
        for (parent, name) in entries.iter().filter_map(parent_and_name) {
            if name.starts_with(WHITEOUT) {
                self.white_out(parent, name);
            }
        }
        let mut last_parent = None;
        for (entry, index) in entries.iter().zip(0..) {
            let Some((parent, name)) = parent_and_name(entry) else { continue };
            if name.starts_with(WHITEOUT) {
                continue;
            }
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

    /// Removes what a whiteout names. As in overlayfs, it does not reach through a lower layer's symlink.
    fn white_out(&mut self, parent: &str, whiteout: &str) {
        let directory = parent.split('/').skip(1).try_fold(ROOT, |node, name| self.child(node, name));
        let Some(directory) = directory else { return };
        let Node::Directory(children) = &mut self.nodes[directory] else { return };
        if whiteout == OPAQUE {
            children.clear();
        } else {
            children.remove(&whiteout[WHITEOUT.len()..]);
        }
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
            EntryKind::HardLink(target) => {
                match self.resolve(target, LastLink::Keep).map(|trail| &self.nodes[end_of(&trail)]) {
                    Some(Node::File(file)) => {
                        Node::File(TreeFile { introduced_by: origin.layer, entry_index: origin.entry, ..*file })
                    }
                    Some(Node::Symlink(target)) => Node::Symlink(target),
                    _ => Node::Other(origin),
                }
            }
            EntryKind::Other => Node::Other(origin),
        };
        self.insert(directory, name, node);
    }

    fn insert(&mut self, directory: usize, name: &'a str, node: Node<'a>) -> usize {
        let index = self.nodes.len();
        if matches!(node, Node::Directory(_)) {
            self.directories += 1;
        }
        self.nodes.push(node);
        if let Node::Directory(children) = &mut self.nodes[directory] {
            children.insert(name, index);
        }
        index
    }

    /// The directory at `path`, through symlinks. Parts that are missing, or are not directories, are made so.
    fn make_directories(&mut self, path: &'a str) -> usize {
        let find = |path| {
            self.resolve(path, LastLink::Follow).map(|trail| end_of(&trail)).filter(|&node| self.is_directory(node))
        };
        if let Some(directory) = find(path) {
            return directory;
        }
        let ends: Vec<_> = path.match_indices('/').map(|(at, _)| at).collect();
        let existing = ends.partition_point(|&end| find(&path[..end]).is_some());
        let present = ends[..existing].last().copied().unwrap_or(0);
        let mut directory = find(&path[..present]).unwrap_or(ROOT);
        for name in path[present..].split('/').skip(1) {
            directory = self.insert(directory, name, Node::Directory(BTreeMap::new()));
        }
        directory
    }

    fn is_directory(&self, node: usize) -> bool {
        matches!(self.nodes[node], Node::Directory(_))
    }

    fn child(&self, node: usize, name: &str) -> Option<usize> {
        if let Node::Directory(children) = &self.nodes[node] { children.get(name).copied() } else { None }
    }

    /// Follows a path as the kernel would inside this root.
    fn resolve<'p>(&self, path: &'p str, last_link: LastLink) -> Option<Trail<'p>>
    where
        'a: 'p,
    {
        let mut pending = path.rsplit('/').collect::<Vec<_>>();
        let mut trail = Trail::new();
        let mut hops = 0;
        while let Some(name) = pending.pop() {
            if matches!(name, "" | ".") {
                continue;
            }
            if name == ".." {
                trail.pop();
                continue;
            }
            let node = self.child(end_of(&trail), name)?;
            match &self.nodes[node] {
                Node::Symlink(target) if last_link == LastLink::Follow || !pending.is_empty() => {
                    hops += 1;
                    if hops > limits::SYMLINK_HOPS {
                        return None;
                    }
                    if target.starts_with('/') {
                        trail.clear();
                    }
                    pending.extend(target.rsplit('/'));
                }
                _ => trail.push(Step { name, node }),
            }
        }
        Some(trail)
    }

    /// The regular file that a path leads to, and its real path.
    pub fn file(&self, path: &str) -> Option<(String, TreeFile<'a>)> {
        self.file_at(&self.resolve(path, LastLink::Follow)?)
    }

    /// The same, unless the last part of the path is a symlink: a package that ships a link does not own its target.
    pub fn file_unless_link(&self, path: &str) -> Option<(String, TreeFile<'a>)> {
        self.file_at(&self.resolve(path, LastLink::Keep)?)
    }

    fn file_at(&self, trail: &Trail) -> Option<(String, TreeFile<'a>)> {
        if let Node::File(file) = self.nodes[end_of(trail)] { Some((path_of(trail), file)) } else { None }
    }

    /// The real path of a directory.
    pub fn directory(&self, path: &str) -> Option<String> {
        self.resolve(path, LastLink::Follow)
            .filter(|trail| self.is_directory(end_of(trail)))
            .map(|trail| path_of(&trail))
    }

    /// The names in a directory, sorted.
    pub fn list(&self, path: &str) -> Vec<&'a str> {
        match self.resolve(path, LastLink::Follow).map(|trail| &self.nodes[end_of(&trail)]) {
            Some(Node::Directory(children)) => children.keys().copied().collect(),
            _ => Vec::new(),
        }
    }

    /// The path of everything but a directory whose name is `wanted`. No link is followed.
    pub fn paths_named(&self, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let mut found = Vec::new();
        let mut path = String::new();
        let mut pending = vec![Pending { parent_length: 0, name: "", node: ROOT }];
        while let Some(Pending { parent_length, name, node }) = pending.pop() {
            let Node::Directory(children) = &self.nodes[node] else { continue };
            path.truncate(parent_length);
            path.extend([name, "/"]);
            for (&name, &child) in children {
                if self.is_directory(child) {
                    pending.push(Pending { parent_length: path.len(), name, node: child });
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
        let Some(trail) = self.resolve(directory, LastLink::Follow) else { return };
        let mut path = path_of(&trail).trim_end_matches('/').to_owned();
        let start = end_of(&trail);
        let mut pending = vec![Pending { parent_length: path.len(), name: "", node: start }];
        while let Some(Pending { parent_length, name, node }) = pending.pop() {
            path.truncate(parent_length);
            if node != start {
                path.extend(["/", name]);
            }
            match &self.nodes[node] {
                Node::Directory(_) if node != start && !enter(name) => {}
                Node::Directory(children) => {
                    let parent_length = path.len();
                    pending.extend(children.iter().rev().map(|(&name, &node)| Pending { parent_length, name, node }));
                }
                Node::File(file) => visit(&path, file.content, Some(*file)),
                Node::Other(origin) => visit(&path, *origin, None),
                Node::Symlink(_) => {}
            }
        }
    }
}

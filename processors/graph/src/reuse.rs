//! Lets two images share a trace. Most images add a little to a base whose closure has been traced already, and a trace
//! depends only on the files and directories that it looked at. If those are the same in another image, so is the
//! result.

use proofline_blobs::Blobs;
use proofline_core::Fault;
use proofline_entry::{FileInfo, RootFs};
use proofline_languages::ANALYSERS;
use proofline_proof::canonical;
use proofline_schemas::reach::{Closure, Launch};
use proofline_schemas::{BlobHash, Digest};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashSet};
use std::sync::{Mutex, PoisonError};

/// Whether an earlier trace may stand in for a new one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    Allowed,
    Never,
}

/// One look at the tree.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Question {
    File(String),
    Directory(String),
    List(String),
    SharedObjects,
}

/// A tree that records each look at it. A read needs no record, because the look that found the file gave its hash.
pub struct RecordingRoot<'a> {
    root: &'a dyn RootFs,
    questions: Mutex<HashSet<Question>>,
}

#[derive(Serialize, Deserialize)]
pub struct Traced {
    pub closure: Closure,
    /// The blob of each of the closure's files.
    pub kept_files: BTreeMap<String, BlobHash>,
}

#[derive(Serialize, Deserialize)]
struct Remembered<T> {
    questions: Vec<Question>,
    answers: Digest,
    traced: T,
}

fn answers(root: &dyn RootFs, questions: &[Question]) -> Digest {
    let answer = |question: &Question| match question {
        Question::File(path) => match root.file(path) {
            Some(FileInfo { path, size, mode, sha256 }) => vec![format!("{size} {mode} {sha256} {path}")],
            None => Vec::new(),
        },
        Question::Directory(path) => Vec::from_iter(root.directory(path)),
        Question::List(path) => root.list(path),
        Question::SharedObjects => root.shared_objects(),
    };
    canonical::digest(&questions.iter().map(answer).collect::<Vec<_>>())
}

/// The key only finds a candidate. Whether the candidate holds is decided by its answers.
fn key(launch: &Launch, layers: &[Digest]) -> String {
    let versions: Vec<_> = ANALYSERS.iter().map(|analyser| analyser.version.to_string()).collect();
    format!("trace-{}-{}-{}", versions.join("."), crate::VERSION, canonical::digest(&(launch, layers)))
}

/// A trace of an image with some of the same lower layers, if it holds for this one and its blobs are still there.
pub fn find(root: &dyn RootFs, launch: &Launch, layers: &[Digest], blobs: &Blobs) -> Option<Traced> {
    (1..=layers.len()).rev().find_map(|count| find_for_layers(root, launch, &layers[..count], blobs))
}

fn find_for_layers(root: &dyn RootFs, launch: &Launch, layers: &[Digest], blobs: &Blobs) -> Option<Traced> {
    let stored = blobs.memo(&key(launch, layers))?;
    let known: Remembered<Traced> = serde_json::from_slice(&stored).ok()?;
    if answers(root, &known.questions) != known.answers {
        return None;
    }
    let traced = known.traced;
    let mut named_blobs = traced.kept_files.values().chain(&traced.closure.graph);
    if !named_blobs.all(|&blob| blobs.retain(blob)) {
        return None;
    }
    blobs.check(traced.closure.graph?).ok()?;
    Some(traced)
}

impl<'a> RecordingRoot<'a> {
    pub fn new(root: &'a dyn RootFs) -> Self {
        Self { root, questions: Mutex::default() }
    }

    fn note(&self, question: Question) {
        self.questions.lock().unwrap_or_else(PoisonError::into_inner).insert(question);
    }

    /// `layers` reach up to the highest that holds a file of the closure.
    pub fn remember(self, traced: &Traced, launch: &Launch, layers: &[Digest], blobs: &Blobs) -> Result<(), Fault> {
        let mut questions = Vec::from_iter(self.questions.into_inner().unwrap_or_else(PoisonError::into_inner));
        questions.sort_unstable();
        let remembered = Remembered { answers: answers(self.root, &questions), questions, traced };
        Ok(blobs.put_memo(&key(launch, layers), &serde_json::to_vec(&remembered).unwrap_or_default())?)
    }
}

impl RootFs for RecordingRoot<'_> {
    fn file(&self, path: &str) -> Option<FileInfo> {
        self.note(Question::File(path.into()));
        self.root.file(path)
    }

    fn directory(&self, path: &str) -> Option<String> {
        self.note(Question::Directory(path.into()));
        self.root.directory(path)
    }

    fn list(&self, directory: &str) -> Vec<String> {
        self.note(Question::List(directory.into()));
        self.root.list(directory)
    }

    fn shared_objects(&self) -> Vec<String> {
        self.note(Question::SharedObjects);
        self.root.shared_objects()
    }

    fn read(&self, file: &FileInfo, limit: u64) -> std::io::Result<Vec<u8>> {
        self.root.read(file, limit)
    }
}

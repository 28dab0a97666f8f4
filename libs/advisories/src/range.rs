//! Which versions an advisory affects.

use crate::version::{compare, is_meaningful};
use proofline_schemas::inventory::Ecosystem;
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;

/// In OSV, `0` stands below every version, even those that sort below a real `0`.
const BEGINNING: &str = "0";
/// How much of a bad version a message repeats.
const MAX_QUOTED_BYTES: usize = 80;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versions {
    pub intervals: Vec<Interval>,
    /// Affected versions that lie in no interval.
    pub listed: Vec<String>,
    /// Why some of what the advisory says could not be turned into intervals.
    pub unreadable: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    pub from: Option<String>,
    pub until: Option<(End, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Fixed,
    LastAffected,
    /// The first version that is not affected, though it is not known to be a fix.
    Limit,
}

/// One event of an OSV range. With no `end` it starts an interval.
#[derive(Debug, Clone, Copy)]
pub struct Event<'a> {
    pub end: Option<End>,
    pub version: &'a str,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Affected { fixed: Option<String> },
    Unaffected,
    Undecided(String),
}

impl Versions {
    /// Adds one range, whose events may come in any order.
    pub fn add_range(&mut self, ecosystem: Ecosystem, events: &[Event]) {
        let is_placed = |event: &&Event| event.version == BEGINNING || is_meaningful(ecosystem, event.version);
        if let Some(event) = events.iter().find(|event| !is_placed(event)) {
            self.unreadable = Some(format!("its bound {:?} is not a version", shortened(event.version)));
            return;
        }
        if events.iter().all(|event| event.end.is_some()) {
            self.unreadable = Some("its range has no start".into());
            return;
        }
        let order = |a: &Event, b: &Event| match (a.version == BEGINNING, b.version == BEGINNING) {
            (false, false) => compare(ecosystem, a.version, b.version).unwrap_or(Ordering::Equal),
            (true, true) => Ordering::Equal,
            (true, false) => Ordering::Less,
            (false, true) => Ordering::Greater,
        };
        // Maven's and apk's orders are not total, and the standard sort may panic on such an order.
        let mut sorted: Vec<Event> = Vec::with_capacity(events.len());
        for event in events {
            sorted.insert(sorted.partition_point(|earlier| order(earlier, event).is_le()), *event);
        }
        let mut open: Option<&str> = None;
        for tied in sorted.chunk_by(|a, b| order(a, b).is_eq()) {
            let mut starts = tied.iter().filter(|event| event.end.is_none());
            let mut ends = tied.iter().filter_map(|event| Some((event.end?, event.version)));
            // At one version, an open interval ends before the next starts, and a new one starts before it ends.
            loop {
                if let Some(from) = open {
                    let Some(until) = ends.next() else { break };
                    self.add_interval(from, Some(until));
                }
                open = starts.next().map(|event| event.version);
                if open.is_none() {
                    break;
                }
            }
        }
        if let Some(from) = open {
            self.add_interval(from, None);
        }
    }

    fn add_interval(&mut self, from: &str, until: Option<(End, &str)>) {
        if !matches!(until, Some((End::Fixed | End::Limit, BEGINNING))) {
            let from = if from == BEGINNING { None } else { Some(from.to_owned()) };
            self.intervals.push(Interval { from, until: until.map(|(end, version)| (end, version.to_owned())) });
        }
    }

    /// The interval that holds a version. `place` says how that version compares with a bound.
    pub fn interval_of(&self, place: impl Fn(&str) -> Option<Ordering>) -> Option<&Interval> {
        self.intervals.iter().find(|interval| {
            let is_before_end = |(end, bound): &(End, String)| {
                place(bound).is_some_and(|order| order.is_lt() || (order.is_eq() && *end == End::LastAffected))
            };
            interval.from.as_deref().is_none_or(|from| place(from).is_some_and(Ordering::is_ge))
                && interval.until.as_ref().is_none_or(is_before_end)
        })
    }

    /// `place` is `None` for an installed version that has no place in the order.
    pub fn judge(&self, installed: &str, place: Option<impl Fn(&str) -> Option<Ordering>>) -> Verdict {
        let order = |bound: &str| place.as_ref().and_then(|place| place(bound));
        if let Some(interval) = self.interval_of(order) {
            let fixed = match &interval.until {
                Some((End::Fixed, version)) => Some(version.clone()),
                _ => None,
            };
            return Verdict::Affected { fixed };
        }
        if self.listed.iter().any(|listed| listed == installed || order(listed) == Some(Ordering::Equal)) {
            return Verdict::Affected { fixed: None };
        }
        match &self.unreadable {
            Some(reason) => Verdict::Undecided(reason.clone()),
            None if place.is_some() || (self.intervals.is_empty() && self.listed.is_empty()) => Verdict::Unaffected,
            None if installed.is_empty() => Verdict::Undecided("the installed version is unknown".into()),
            None => Verdict::Undecided(format!("the installed version {:?} cannot be compared", shortened(installed))),
        }
    }

    pub fn fixes(&self) -> impl Iterator<Item = &str> {
        let ends = self.intervals.iter().filter_map(|interval| interval.until.as_ref());
        ends.map(|(_, version)| version.as_str())
    }
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)]
}

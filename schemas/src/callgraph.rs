//! Functions, and the paths that lead to them.

use crate::reach::{LoadState, ReachReason, Reachability};
use crate::{Digest, ParseError, Score};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt::{self, Write};

/// A link-time address, written in hex.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{:#x}", self.0))
    }
}

impl std::str::FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let address = text.strip_prefix("0x").and_then(|digits| u64::from_str_radix(digits, 16).ok());
        address.map(Self).ok_or_else(|| ParseError::new(text, "an address (0x and hex digits)"))
    }
}

impl crate::text::AsText for Address {}
serde_as_text!(Address);
json_schema!(Address, {"type": "string", "pattern": "^0x[0-9a-fA-F]+$"});

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FunctionClass {
    pub start: Address,
    pub end: Address,
    pub name: Option<String>,
    pub class: Reachability,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileFunctions {
    pub path: String,
    pub state: LoadState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_id: Option<String>,
    /// Why it lists no function.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unanalysed: Option<ReachReason>,
    pub functions: Vec<FunctionClass>,
}

text_enum! {
    /// How control gets to a function.
    pub enum EdgeReason {
        EntryPoint = "entry-point",
        Main = "main",
        InitArray = "init-array",
        FiniArray = "fini-array",
        Ifunc = "ifunc",
        DirectCall = "direct-call",
        TailCall = "tail-call",
        Import = "import",
        FallThrough = "fall-through",
        Callback = "callback",
        Dlsym = "dlsym",
        Inlined = "inlined",
        AddressTaken = "address-taken",
        JumpTable = "jump-table",
        DataPointer = "data-pointer",
        Unwind = "unwind",
        Loader = "loader",
        Export = "export",
        GoRuntime = "go-runtime",
    }
}

text_enum! {
    pub enum Phase {
        Load = "load",
        Runtime = "runtime",
        Exit = "exit",
    }
}

/// An instruction of the caller.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct CallSite {
    pub address: Address,
    /// In hex.
    pub bytes: String,
    pub text: String,
}

/// A function on a path, and the edge that leads to it from the frame before.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Frame {
    pub function: String,
    pub file: String,
    pub file_hash: Digest,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub build_id: Option<String>,
    pub start: Address,
    pub end: Address,
    pub reason: EdgeReason,
    pub confidence: Score,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call_site: Option<CallSite>,
    /// The package that the function's file belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purl: Option<String>,
}

/// A chain of calls from a root to a function.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Witness {
    pub phase: Phase,
    pub frames: Vec<Frame>,
}

impl Witness {
    /// Each call site's instruction, under the name of its function.
    pub fn transcript(&self) -> String {
        let mut text = String::new();
        for (caller, callee) in self.frames.iter().zip(self.frames.iter().skip(1)) {
            let site = match &callee.call_site {
                Some(site) => format!("{:>10}  {:<14}  {}", site.address, site.bytes, site.text),
                None => format!("{:>10}  ({})", "", callee.reason),
            };
            let _ = writeln!(text, "{} in {}:\n{site}  ; {}", caller.function, caller.file, callee.function);
        }
        text
    }

    /// The chain as pseudo-code, the root first.
    pub fn snippet(&self) -> String {
        let mut text = String::new();
        for (index, frame) in self.frames.iter().enumerate() {
            let body = match self.frames.get(index + 1) {
                Some(callee) => pseudo_call(callee),
                None => "/* the sink */".to_owned(),
            };
            let _ = writeln!(text, "{}(…) {{ {body} }}", frame.function);
        }
        text
    }
}

/// How a caller gets to this frame, as pseudo-code.
fn pseudo_call(callee: &Frame) -> String {
    let name = &callee.function;
    match callee.reason {
        EdgeReason::TailCall | EdgeReason::FallThrough => format!("…; return {name}(…);"),
        EdgeReason::DirectCall | EdgeReason::Import => format!("…; {name}(…); …"),
        EdgeReason::Inlined => format!("…; /* inlined */ {name}(…); …"),
        EdgeReason::Dlsym => format!("…; dlsym(…, \"{name}\")(…); …"),
        EdgeReason::Callback => format!("…; call_back({name}); …"),
        _ => format!("…; pointer = &{name}; …"),
    }
}

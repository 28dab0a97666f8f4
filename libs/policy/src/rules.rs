//! A policy's rules, in the Common Expression Language.

use cel::{Context, Env, Program};
use proofline_schemas::policy::Rule;
use serde::Serialize;
use std::sync::{Arc, LazyLock};

const MAX_EXPRESSION_BYTES: usize = 2000;
const MAX_BRACKETS: usize = 100;

static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

/// What a rule sees as `finding`. Nothing is ever null, so that no comparison can fail.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct FindingView<'a> {
    pub id: &'a str,
    pub aliases: &'a [String],
    /// `package` is a reserved word in the language.
    pub name: &'a str,
    pub version: &'a str,
    pub purl: &'a str,
    pub score: f64,
    pub cvss: f64,
    pub epss: f64,
    pub kev: bool,
    pub severity: &'a str,
    pub fixable: bool,
    pub reachability: &'a str,
    pub reachability_reason: &'a str,
    pub tier: &'a str,
    pub risk_score: f64,
    pub vex: &'a str,
    pub seccomp: bool,
    pub read_only: bool,
    pub root: bool,
    pub net_facing: bool,
}

/// Rules, compiled once for all of a scan's findings.
pub struct Rules<'a> {
    compiled: Vec<CompiledRule<'a>>,
}

struct CompiledRule<'a> {
    rule: &'a Rule,
    program: Result<Program, String>,
}

fn compile(rule: &Rule) -> Result<Program, String> {
    if rule.when.len() > MAX_EXPRESSION_BYTES || rule.when.matches(['(', '[', '{']).count() > MAX_BRACKETS {
        return Err(format!("it is over the limit of {MAX_EXPRESSION_BYTES} bytes or {MAX_BRACKETS} brackets"));
    }
    ENVIRONMENT.compile(&rule.when).map_err(|errors| errors.to_string().lines().next().unwrap_or_default().to_owned())
}

pub struct RuleMatch<'a> {
    pub rule: &'a Rule,
    /// Why the rule could not be evaluated. `None` if it holds.
    pub fault: Option<String>,
}

impl<'a> Rules<'a> {
    pub fn new(rules: &'a [Rule]) -> Self {
        Self { compiled: rules.iter().map(|rule| CompiledRule { rule, program: compile(rule) }).collect() }
    }

    /// The first rule that holds or cannot be evaluated.
    pub fn first_match(&self, finding: &FindingView) -> Option<RuleMatch<'a>> {
        let first = self.compiled.first()?;
        let mut context = Context::with_env(ENVIRONMENT.clone());
        if let Err(error) = context.add_variable("finding", finding) {
            return Some(RuleMatch { rule: first.rule, fault: Some(error.to_string()) });
        }
        for CompiledRule { rule, program } in &self.compiled {
            let value = match program {
                Ok(program) => program.execute(&context).map_err(|error| error.to_string()),
                Err(cause) => Err(cause.clone()),
            };
            let fault = match value {
                Ok(cel::Value::Bool(false)) => continue,
                Ok(cel::Value::Bool(true)) => None,
                Ok(_) => Some("it is not true or false".into()),
                Err(cause) => Some(cause),
            };
            return Some(RuleMatch { rule, fault });
        }
        None
    }
}

/// Finds syntax errors and names that do not exist, even in a branch that a trial run would skip.
pub(crate) fn check(rule: &Rule) -> Result<(), String> {
    let fields = serde_json::to_value(FindingView::default()).unwrap_or_default();
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let mut used = rule.when.split("finding.").skip(1).filter_map(|rest| rest.split(|c| !is_name(c)).next());
    if let Some(unknown) = used.find(|field| fields.get(field).is_none()) {
        let known: Vec<_> = fields.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect();
        return Err(format!("finding has no field {unknown}; it has {}", known.join(", ")));
    }
    let trial = Rules::new(std::slice::from_ref(rule)).first_match(&FindingView::default());
    match trial {
        Some(RuleMatch { fault: Some(cause), .. }) => Err(cause),
        _ => Ok(()),
    }
}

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
pub struct Rules<'a>(Vec<(&'a Rule, Result<Program, String>)>);

fn compile(rule: &Rule) -> Result<Program, String> {
    if rule.when.len() > MAX_EXPRESSION_BYTES || rule.when.matches(['(', '[', '{']).count() > MAX_BRACKETS {
        return Err(format!("it is over the limit of {MAX_EXPRESSION_BYTES} bytes or {MAX_BRACKETS} brackets"));
    }
    ENVIRONMENT.compile(&rule.when).map_err(|errors| errors.to_string().lines().next().unwrap_or_default().to_owned())
}

impl<'a> Rules<'a> {
    pub fn new(rules: &'a [Rule]) -> Self {
        Self(rules.iter().map(|rule| (rule, compile(rule))).collect())
    }

    /// The first rule that holds. One that cannot be evaluated is returned too, with why.
    pub fn first_match(&self, finding: &FindingView) -> Option<(&'a Rule, Option<String>)> {
        self.0.first()?;
        let mut context = Context::with_env(ENVIRONMENT.clone());
        let bound = context.add_variable("finding", finding).map_err(|error| error.to_string());
        self.0.iter().find_map(|(rule, program)| {
            let program = bound.as_ref().and(program.as_ref()).map_err(String::clone);
            match program.and_then(|program| program.execute(&context).map_err(|error| error.to_string())) {
                Ok(cel::Value::Bool(holds)) => holds.then_some((*rule, None)),
                Ok(_) => Some((*rule, Some("it is not true or false".into()))),
                Err(cause) => Some((*rule, Some(cause))),
            }
        })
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
    Rules::new(std::slice::from_ref(rule))
        .first_match(&FindingView::default())
        .and_then(|(_, cause)| cause)
        .map_or(Ok(()), Err)
}

//! Every weight and threshold. A manifest holds the hash of the policy that applied, with all its defaults filled in.

use crate::Score;
use crate::assessment::Tier;
use crate::vex::GateAction;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Declares a section whose keys all have defaults, in hundredths.
macro_rules! section {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident = $default:expr,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "camelCase")]
        pub struct $name { $($(#[$field_meta])* pub $field: Score,)+ }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: Score::hundredths($default),)+ }
            }
        }
    };
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Policy {
    pub weights: Weights,
    pub severity: SeverityScale,
    pub entropy: EntropyPolicy,
    pub uncertainty: UncertaintyPolicy,
    pub verdict: VerdictPolicy,
    pub unknowns: UnknownWeights,
    pub gates: Gates,
    pub provenance: ProvenancePolicy,
    /// Sorted by priority.
    pub rules: Vec<Rule>,
    #[serde(skip_serializing_if = "SbomPolicy::is_off")]
    pub sboms: SbomPolicy,
}

/// What to make of the SBOMs that are attached to an image in its registry. By default they are not fetched.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct SbomPolicy {
    /// Let any of them name a file that no package owns, by its exact hash.
    pub bind_attached: bool,
    /// Public keys in PEM. An SBOM that one of them signed for the image stands in for the package analyzers.
    pub trusted_keys: Vec<String>,
}

impl SbomPolicy {
    pub fn is_off(&self) -> bool {
        *self == Self::default()
    }
}

section! {
    /// The terms of a finding's score.
    Weights {
        cvss = 55,
        epss = 25,
        kev = 15,
        reachable = 20,
        unknown_reachability = 8,
        /// Taken off.
        seccomp = 5,
        /// Taken off.
        read_only = 3,
        /// The weight of uncertainty in the image's score.
        uncertainty = 10,
    }
}

section! {
    /// The CVSS figure that stands in for a severity word.
    SeverityScale {
        critical = 950,
        high = 800,
        medium = 550,
        low = 250,
        negligible = 50,
        unrated = 550,
        /// The most that a finding counts when its distribution rates it low.
        distribution_low_cap = 390,
    }
}

section! {
    EntropyPolicy {
        /// K in the penalty.
        weight = 50,
        cap = 30,
        /// What a layer counts with symbols and attested provenance.
        attested_factor = 50,
        block_image_ratio = 15,
        warn_file_ratio = 30,
    }
}

section! {
    UncertaintyPolicy {
        entropy_multiplier = 50,
        boost_ceiling = 50,
        t1_modifier = 50,
        t2_modifier = 25,
        t3_modifier = 10,
        /// The entropies at which a state moves to a worse tier.
        u1_t1 = 70,
        u1_t2 = 40,
        u2_t2 = 50,
        u3_t3 = 60,
        /// The `riskScore` at which each band starts.
        band_t1 = 60,
        band_t2 = 40,
        band_t3 = 20,
        /// What a finding adds to the base of `riskScore`.
        base_reachable = 75,
        base_unknown = 40,
        base_not_proven = 10,
    }
}

section! {
    /// The scores of an open finding at which the verdict changes.
    VerdictPolicy {
        block = 80,
        warn = 50,
    }
}

section! {
    /// The terms of an unknown's rank.
    UnknownWeights {
        blast = 60,
        scarcity = 30,
        pressure = 30,
        /// Stands in for a missing EPSS.
        assumed_epss = 35,
        /// Added to the pressure.
        kev = 30,
        /// Taken off.
        seccomp = 10,
        /// Taken off.
        read_only = 10,
    }
}

impl UncertaintyPolicy {
    pub fn modifier(&self, tier: Tier) -> Score {
        match tier {
            Tier::T1 => self.t1_modifier,
            Tier::T2 => self.t2_modifier,
            Tier::T3 => self.t3_modifier,
            Tier::T4 => Score::ZERO,
        }
    }
}

/// What becomes of a conclusion at each tier.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Gates {
    pub not_affected: NotAffectedGate,
    pub affected: AffectedGate,
}

macro_rules! gate {
    ($name:ident: $t1:ident, $t2:ident, $t3:ident, $t4:ident) => {
        #[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "UPPERCASE")]
        pub struct $name {
            t1: GateAction,
            t2: GateAction,
            t3: GateAction,
            t4: GateAction,
        }

        impl Default for $name {
            fn default() -> Self {
                Self { t1: GateAction::$t1, t2: GateAction::$t2, t3: GateAction::$t3, t4: GateAction::$t4 }
            }
        }

        impl $name {
            pub fn at(&self, tier: Tier) -> GateAction {
                match tier {
                    Tier::T1 => self.t1,
                    Tier::T2 => self.t2,
                    Tier::T3 => self.t3,
                    Tier::T4 => self.t4,
                }
            }
        }
    };
}

gate!(NotAffectedGate: Block, Warn, Note, Allow);
gate!(AffectedGate: Block, Allow, Allow, Allow);

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct ProvenancePolicy {
    /// Block an image that no trusted key has signed.
    pub required: bool,
    /// Public keys in PEM.
    pub trusted_keys: Vec<String>,
}

/// Applies to a finding that is still open. Of the rules that hold, the one with the lowest priority number acts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Rule {
    pub name: String,
    #[serde(default)]
    pub priority: i32,
    /// An expression in CEL.
    pub when: String,
    pub then: RuleAction,
    pub because: String,
}

text_enum! {
    pub enum RuleAction {
        Suppress = "suppress",
        /// Conclude `under_investigation`.
        Investigate = "investigate",
        Warn = "warn",
        Block = "block",
    }
}

/// A policy file, with each tenant's overrides applied.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicySet {
    pub default: Policy,
    pub tenants: BTreeMap<String, Policy>,
}

impl PolicySet {
    pub fn of(&self, tenant: &str) -> &Policy {
        self.tenants.get(tenant).unwrap_or(&self.default)
    }
}

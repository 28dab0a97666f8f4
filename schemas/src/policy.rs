//! Every weight and threshold. A manifest holds the hash of the policy that applied, with all its defaults filled in.

use crate::Score;
use crate::assessment::Tier;
use serde::{Deserialize, Serialize};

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

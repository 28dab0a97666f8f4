//! Signing keys in PEM: PKCS #8 for the private half, SubjectPublicKeyInfo for the public one. Both algorithms sign
//! deterministically, so a processor that signs is still a function of its input.

use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes};
use p256::ecdsa::signature::{Signer, Verifier};
use proofline_schemas::Digest;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot use the key file {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is not an unencrypted Ed25519 or ECDSA P-256 private key in PEM", .0.display())]
    NotPrivate(PathBuf),
    #[error(
        "there is no signing key at {}; make one with `proofline keys generate`, and give the same one to every score and ledger worker with --signing-key",
        .0.display()
    )]
    Missing(PathBuf),
    #[error("the system has no source of randomness: {0}")]
    Randomness(getrandom::Error),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Ed25519,
    EcdsaP256,
}

#[derive(Clone)]
pub enum SigningKey {
    Ed25519(ed25519_dalek::SigningKey),
    EcdsaP256(p256::ecdsa::SigningKey),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PublicKey {
    Ed25519(ed25519_dalek::VerifyingKey),
    EcdsaP256(p256::ecdsa::VerifyingKey),
}

pub fn random_bytes<const N: usize>() -> Result<[u8; N], KeyError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(KeyError::Randomness)?;
    Ok(bytes)
}

/// Each PEM block in `text`, without the indentation, blank lines and carriage returns that editors add.
fn pem_blocks(text: &str) -> Vec<String> {
    let block = |rest: &str| {
        let lines: Vec<_> = rest.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let last = lines.iter().position(|line| line.starts_with("-----END "))?;
        Some(format!("-----BEGIN {}\n", lines[..=last].join("\n")))
    };
    text.split("-----BEGIN ").skip(1).filter_map(block).collect()
}

#[derive(Clone, Copy)]
pub(crate) enum IfExists {
    Replace,
    Fail,
}

/// Atomic and durable, and readable only by its owner.
pub(crate) fn write_file(path: &Path, text: &str, if_exists: IfExists) -> Result<(), KeyError> {
    let write = || {
        let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        std::fs::create_dir_all(directory)?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        match if_exists {
            IfExists::Replace => file.persist(path)?,
            IfExists::Fail => file.persist_noclobber(path)?,
        };
        std::fs::File::open(directory)?.sync_all()
    };
    write().map_err(|source| KeyError::Io { path: path.to_owned(), source })
}

impl SigningKey {
    pub fn generate(algorithm: Algorithm) -> Result<Self, KeyError> {
        let secret = random_bytes::<32>()?;
        match algorithm {
            Algorithm::Ed25519 => Ok(Self::Ed25519(secret.into())),
            // One value in 2^32 is not a scalar of the curve.
            Algorithm::EcdsaP256 => {
                p256::ecdsa::SigningKey::from_slice(&secret).map(Self::EcdsaP256).or_else(|_| Self::generate(algorithm))
            }
        }
    }

    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let bytes = std::fs::read(path).map_err(|source| KeyError::Io { path: path.to_owned(), source })?;
        let blocks = pem_blocks(&String::from_utf8_lossy(&bytes));
        blocks.iter().find_map(|pem| Self::from_pem(pem)).ok_or_else(|| KeyError::NotPrivate(path.to_owned()))
    }

    fn from_pem(pem: &str) -> Option<Self> {
        if let Ok(key) = ed25519_dalek::SigningKey::from_pkcs8_pem(pem) {
            return Some(Self::Ed25519(key));
        }
        let secret = p256::SecretKey::from_pkcs8_pem(pem).ok().or_else(|| p256::SecretKey::from_sec1_pem(pem).ok())?;
        Some(Self::EcdsaP256(secret.into()))
    }

    /// Loads the key, making one if there is none. Of two processes that race, both get the same key.
    pub fn load_or_create(path: &Path, algorithm: Algorithm) -> Result<Self, KeyError> {
        if !path.exists() {
            match Self::generate(algorithm)?.save(path) {
                Err(KeyError::Io { source, .. }) if source.kind() == io::ErrorKind::AlreadyExists => {}
                saved => saved?,
            }
        }
        Self::load(path)
    }

    /// Writes a new file that only its owner can read. It is whole and durable when this returns, and never replaces one.
    pub fn save(&self, path: &Path) -> Result<(), KeyError> {
        write_file(path, &self.to_pem(), IfExists::Fail)
    }

    pub(crate) fn to_pem(&self) -> String {
        let pem = match self {
            // Without the public half: OpenSSL does not read version 2 of PKCS #8.
            Self::Ed25519(key) => {
                KeypairBytes { secret_key: key.to_bytes(), public_key: None }.to_pkcs8_pem(LineEnding::LF)
            }
            Self::EcdsaP256(key) => key.to_pkcs8_pem(LineEnding::LF),
        };
        pem.expect("a valid key has an encoding").to_string()
    }

    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Ed25519(_) => Algorithm::Ed25519,
            Self::EcdsaP256(_) => Algorithm::EcdsaP256,
        }
    }

    pub fn public(&self) -> PublicKey {
        match self {
            Self::Ed25519(key) => PublicKey::Ed25519(key.verifying_key()),
            Self::EcdsaP256(key) => PublicKey::EcdsaP256(*key.verifying_key()),
        }
    }

    /// An ECDSA signature is in DER, over SHA-256.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Ed25519(key) => key.sign(message).to_vec(),
            Self::EcdsaP256(key) => Signer::<p256::ecdsa::Signature>::sign(key, message).to_der().as_bytes().to_vec(),
        }
    }
}

impl PublicKey {
    /// Every public key in a PEM text.
    pub fn all_in_pem(text: &str) -> Vec<Self> {
        pem_blocks(text).iter().filter_map(|pem| Self::from_pem(pem)).collect()
    }

    fn from_pem(pem: &str) -> Option<Self> {
        if let Ok(key) = ed25519_dalek::VerifyingKey::from_public_key_pem(pem) {
            return Some(Self::Ed25519(key));
        }
        p256::ecdsa::VerifyingKey::from_public_key_pem(pem).ok().map(Self::EcdsaP256)
    }

    pub fn to_der(&self) -> Vec<u8> {
        let der = match self {
            Self::Ed25519(key) => key.to_public_key_der(),
            Self::EcdsaP256(key) => key.to_public_key_der(),
        };
        der.expect("a valid key has an encoding").into_vec()
    }

    pub fn to_pem(&self) -> String {
        let pem = match self {
            Self::Ed25519(key) => key.to_public_key_pem(LineEnding::LF),
            Self::EcdsaP256(key) => key.to_public_key_pem(LineEnding::LF),
        };
        pem.expect("a valid key has an encoding")
    }

    /// The SHA-256 of the key's DER, in hex.
    pub fn id(&self) -> String {
        Digest::of(&self.to_der()).hex()
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(message, &signature).is_ok()),
            Self::EcdsaP256(key) => p256::ecdsa::Signature::from_der(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn a_key_is_made_once_and_only_its_owner_can_read_it() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("keys/signing.pem");
        let keys: Vec<_> = std::thread::scope(|scope| {
            let racers = [(); 4]
                .map(|()| scope.spawn(|| SigningKey::load_or_create(&path, Algorithm::Ed25519).unwrap().public()));
            racers.map(|racer| racer.join().unwrap()).into()
        });
        assert!(keys.iter().all(|key| *key == keys[0]));
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn openssl_derives_the_same_public_key() {
        let directory = tempfile::tempdir().unwrap();
        for algorithm in [Algorithm::Ed25519, Algorithm::EcdsaP256] {
            let key = SigningKey::generate(algorithm).unwrap();
            let path = directory.path().join(format!("{algorithm:?}"));
            key.save(&path).unwrap();
            let openssl = std::process::Command::new("openssl").args(["pkey", "-pubout", "-in"]).arg(&path).output();
            let pem = String::from_utf8(openssl.unwrap().stdout).unwrap();
            assert_eq!(pem, key.public().to_pem());
            let edited = format!("\u{feff}\r\n  {}", pem.replace('\n', " \r\n\r\n"));
            assert_eq!(PublicKey::all_in_pem(&edited), [key.public()]);
        }
    }
}

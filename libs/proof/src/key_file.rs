//! The signing key on disk, and the public halves of those before it.

use crate::keys::{Algorithm, IfExists, KeyError, PublicKey, SigningKey, write_file};
use std::io::ErrorKind;
use std::path::PathBuf;

#[derive(Debug, Clone)]
pub struct KeyFile {
    pub path: PathBuf,
    /// The kind of key to make if there is none.
    pub makes: Option<Algorithm>,
}

impl KeyFile {
    /// Reads the file each time, so that a rotation needs no restart.
    pub fn load(&self) -> Result<SigningKey, KeyError> {
        match self.makes {
            Some(algorithm) => SigningKey::load_or_create(&self.path, algorithm),
            None if !self.path.exists() => Err(KeyError::Missing(self.path.clone())),
            None => SigningKey::load(&self.path),
        }
    }

    /// `signing.retired.pem` for `signing.pem`.
    pub fn retired_path(&self) -> PathBuf {
        self.path.with_extension("retired.pem")
    }

    /// The public key, then the retired ones from the newest to the oldest.
    pub fn public_keys(&self) -> Result<Vec<PublicKey>, KeyError> {
        let current = self.load()?.public();
        let path = self.retired_path();
        let retired = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.map_err(|source| KeyError::Io { path, source })?,
        };
        let retired = PublicKey::all_in_pem(&String::from_utf8_lossy(&retired));
        let mut keys = vec![current.clone()];
        keys.extend(retired.into_iter().filter(|key| *key != current));
        Ok(keys)
    }

    /// Puts `next` in the key's place. The old public key is made durable first, so a crash never loses it.
    pub fn rotate(&self, next: &SigningKey) -> Result<(), KeyError> {
        // Of two rotations at once, the second must retire the first one's key.
        let path = self.path.with_extension("lock");
        let unlockable = |source| KeyError::Io { path: path.clone(), source };
        // The lock is held until this file is dropped, at the end of the function.
        let lock = std::fs::File::create(&path).map_err(unlockable)?;
        lock.lock().map_err(unlockable)?;
        let retired: String = self.public_keys()?.iter().map(PublicKey::to_pem).collect();
        write_file(&self.retired_path(), &retired, IfExists::Replace)?;
        write_file(&self.path, &next.to_pem(), IfExists::Replace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotations_that_race_lose_no_public_key() {
        let directory = tempfile::tempdir().unwrap();
        let file = KeyFile { path: directory.path().join("signing.pem"), makes: Some(Algorithm::Ed25519) };
        let first = file.load().unwrap().public();
        let later = [(); 4].map(|()| SigningKey::generate(Algorithm::EcdsaP256).unwrap());
        std::thread::scope(|scope| {
            for key in &later {
                scope.spawn(|| file.rotate(key).unwrap());
            }
        });
        let keys = file.public_keys().unwrap();
        assert_eq!((keys.len(), &keys[0], &keys[4]), (5, &file.load().unwrap().public(), &first));
        assert!(later.iter().all(|key| keys.contains(&key.public())));
    }
}

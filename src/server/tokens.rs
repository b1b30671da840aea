//! The keys that verify tokens, read again when their file changes.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::TokenOptions;
use crate::acl::TokenKeys;
use crate::net::FileStamp;

/// The file that `--jwt-key` names, and the keys in use.
pub(super) struct TokenKeyFile {
    options: TokenOptions,
    keys: Arc<ArcSwapOption<TokenKeys>>,
    stamp: Option<FileStamp>,
}

impl TokenKeyFile {
    pub fn load(
        options: TokenOptions,
        keys: Arc<ArcSwapOption<TokenKeys>>,
    ) -> Result<Self, String> {
        let stamp = FileStamp::of(&options.key_file);
        let file = Self {
            options,
            keys,
            stamp,
        };
        file.read().map(|_| file)
    }

    pub fn reload_if_changed(&mut self) {
        let stamp = FileStamp::of(&self.options.key_file);
        if stamp != self.stamp {
            self.stamp = stamp;
            match self.read() {
                Ok(keys) if keys.is_empty() => tracing::warn!(
                    "reloaded the token keys: none can verify signatures, so no token is accepted"
                ),
                Ok(_) => tracing::info!("reloaded the token keys"),
                Err(error) => tracing::error!("{error}; the previous keys stay in use"),
            }
        }
    }

    fn read(&self) -> Result<Arc<TokenKeys>, String> {
        let TokenOptions {
            key_file,
            issuer,
            audience,
        } = &self.options;
        let unusable = |cause: &dyn std::fmt::Display| {
            format!("cannot use --jwt-key {}: {cause}", key_file.display())
        };
        let bytes = std::fs::read(key_file).map_err(|error| unusable(&error))?;
        let previous = self.keys.load_full();
        let keys = TokenKeys::parse(
            &bytes,
            previous.as_deref(),
            issuer.as_deref(),
            audience.as_deref(),
        );
        let keys = Arc::new(keys.map_err(|error| unusable(&error))?);
        for cause in keys.passed_over() {
            tracing::warn!(
                "passing over a part of --jwt-key {}: {cause}",
                key_file.display()
            );
        }
        self.keys.store(Some(keys.clone()));
        Ok(keys)
    }
}

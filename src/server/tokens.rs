//! The keys that verify tokens, read again when their file changes.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::TokenOptions;
use crate::acl::TokenKeys;
use crate::net::{Contents, NamedFile, NetError, Recipe};

/// The file that `--jwt-key` names, and where its keys are put to use.
pub(super) struct TokenKeyFile {
    pub options: TokenOptions,
    pub keys: Arc<ArcSwapOption<TokenKeys>>,
}

impl Recipe for TokenKeyFile {
    type Value = Arc<TokenKeys>;
    const NAME: &'static str = "the token keys";
    const KEPT: &'static str = "the previous keys stay in use";

    fn files(&self) -> Vec<&NamedFile> {
        vec![&self.options.key_file]
    }

    fn make(
        &self,
        contents: &Contents,
        previous: Option<&Self::Value>,
    ) -> Result<Self::Value, NetError> {
        let TokenOptions {
            key_file,
            issuer,
            audience,
        } = &self.options;
        let keys = TokenKeys::parse(
            contents.of(key_file)?,
            previous.map(Arc::as_ref),
            issuer.as_deref(),
            audience.as_deref(),
        );
        let keys = Arc::new(keys.map_err(|error| key_file.unusable(error))?);
        for cause in keys.passed_over() {
            tracing::warn!("passing over a part of {key_file}: {cause}");
        }
        self.keys.store(Some(keys.clone()));
        Ok(keys)
    }

    fn caveat(keys: &Self::Value) -> Option<&'static str> {
        let caveat = "none can verify signatures, so no token is accepted";
        keys.is_empty().then_some(caveat)
    }
}

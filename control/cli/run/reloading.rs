//! Reloads and dry runs, from the reading of the file to the control thread's short part in them.

use std::path::PathBuf;
use std::sync::{Arc, MutexGuard, PoisonError};

use api::Report;
use config::Loaded;
use node::Reload;
use serde::Serialize;
use serde_json::{Value, json};

use super::remote::Remote;
use crate::metrics::Exporter;
use crate::render;

/// What follows the file. It is locked through a reload, so that an older reading never lands after a newer one.
pub struct Source {
    pub file: PathBuf,
    pub exporter: Exporter,
}

#[derive(Serialize)]
struct DryRun {
    #[serde(flatten)]
    forecast: node::Forecast,
    warnings: Vec<String>,
}

impl Remote {
    pub fn source(&self) -> MutexGuard<'_, Source> {
        self.source.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Each step hands the file back, as the control thread has no time to drop it.
    fn compare(&self, mut config: config::Config) -> Result<Reload, String> {
        let (admitted, config) = self.call(move |node, _| Ok((node.admit(&mut config), config)))?;
        admitted.map_err(|error| error.to_string())?;
        let (mut reload, mut is_done) = (Box::new(Reload::new(config)), false);
        while !is_done {
            (is_done, reload) = self.call(move |node, _| Ok((node.compare(&mut reload), reload)))?;
        }
        Ok(*reload)
    }

    fn apply(self: &Arc<Self>, source: &mut Source) -> Result<Value, String> {
        let Loaded { config, mut warnings } =
            config::load(&source.file).map_err(|error| error.to_string())?;
        let taps = self.twins.reserve(&config).map_err(|error| error.to_string())?;
        let (old_address, new_address) = (source.exporter.address(), config.node.metrics);
        let reload = self.compare(config)?;
        source.exporter.listen(new_address, self)?;
        let committed = self.call(move |node, now| Ok((node.commit(reload, now)?, node.twin_plan())));
        let (changes, plan) = committed.inspect_err(|_| _ = source.exporter.listen(old_address, self))?;
        warnings.extend(self.twins.follow(taps, plan));
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(json!({ "changes": changes, "warnings": warnings }))
    }

    pub fn reload(self: &Arc<Self>) -> Result<Value, String> {
        let mut source = self.source();
        let _reloading = super::supervisor::Reloading::begin();
        let applied = self.apply(&mut source);
        // Reading a large file takes about as much memory as running it.
        ports::trim_heap();
        match &applied {
            Ok(reply) => tracing::info!("reloaded: {}", render::changes(&reply["changes"])),
            Err(reason) => tracing::error!("reload refused: {reason}"),
        }
        applied
    }

    /// Of the file, or of the draft that `set` has put beside it.
    pub fn dry_run(&self, is_draft: bool) -> Result<Report, String> {
        let source = self.source();
        let load = if is_draft { config::load_draft } else { config::load };
        let Loaded { config, warnings } = load(&source.file).map_err(|error| error.to_string())?;
        source.exporter.check(config.node.metrics)?;
        let reload = self.compare(config)?;
        let (forecast, _) = self.call(move |node, _| Ok((node.forecast(&reload), reload)))?;
        ports::trim_heap();
        Ok(Report::new(DryRun { forecast: forecast.map_err(|error| error.to_string())?, warnings }))
    }
}

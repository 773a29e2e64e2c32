//! Sends DPDK's log to `tracing`, and keeps a few lines to explain a failure.

use std::ffi::c_char;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

/// The first lines after a call name the cause; later ones only report that callers gave up.
const KEPT_LINES: usize = 3;
/// memif's complaint, on every probe, that secondary processes are off.
const NOISE: &str = "Failed to register mp action callback";

static KEPT: Mutex<Vec<String>> = Mutex::new(Vec::new());
static VERBOSE: AtomicBool = AtomicBool::new(false);

pub(crate) fn capture(verbose: bool) -> bool {
    VERBOSE.store(verbose, Relaxed);
    // SAFETY: `sink` has the expected signature and may run on any thread.
    unsafe { dpdk_sys::shim_log_to(Some(sink)) }
}

/// What was logged since the last call.
pub(crate) fn take() -> Option<String> {
    let lines = std::mem::take(&mut *KEPT.lock().unwrap_or_else(PoisonError::into_inner));
    (!lines.is_empty()).then(|| lines.join("; "))
}

unsafe extern "C" fn sink(text: *const c_char, len: usize) {
    // SAFETY: stdio passes `len` readable bytes.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    for line in text.lines().map(|line| line.trim().trim_end_matches('.')).filter(|line| !line.is_empty()) {
        // A memif peer can put its own words in the log.
        let line = line.replace(char::is_control, " ");
        if VERBOSE.load(Relaxed) {
            tracing::info!("{line}");
        } else {
            tracing::debug!("{line}");
        }
        let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        if kept.len() < KEPT_LINES && !line.contains(NOISE) {
            kept.push(line);
        }
    }
}

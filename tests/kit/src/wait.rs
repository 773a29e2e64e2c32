//! Polling, in place of fixed sleeps.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// Generous, as only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

#[track_caller]
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    wait_for(what, true, &mut is_done);
}

/// Waits until `read` gives `wanted`, and else reports what it gave last.
#[track_caller]
pub fn wait_for<T: PartialEq<W> + Debug, W: Debug>(what: &str, wanted: W, mut read: impl FnMut() -> T) {
    let began = Instant::now();
    loop {
        let found = read();
        if found == wanted {
            return;
        }
        assert!(began.elapsed() < PATIENCE, "waited in vain for {what}: {found:?} is not {wanted:?}");
        std::thread::sleep((began.elapsed() / 4).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
}

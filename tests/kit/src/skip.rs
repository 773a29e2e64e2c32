//! Each of these is true if the calling test must be skipped, and has then said so.

use std::io::Write;
use std::process::Command;

/// Writes straight to standard error, as the test runner hides `eprintln!`.
pub fn unless(is_met: bool, need: &str) -> bool {
    if !is_met {
        let line = format!("skipped: {} needs {need}\n", std::thread::current().name().unwrap_or("a test"));
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    !is_met
}

pub fn without_tools(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_installed = |program| std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    programs.iter().any(|program| unless(is_installed(program), program))
}

/// Root here means the power to make network namespaces, which root in a container may lack.
pub fn without_root() -> bool {
    let attempt = Command::new("unshare").args(["--net", "--mount", "true"]).output();
    unless(attempt.is_ok_and(|output| output.status.success()), "root") || without_tools(&["ip"])
}

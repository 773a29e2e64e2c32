//! Stamps the version, and makes man pages and shell completions from the command definitions.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

#[allow(dead_code)]
#[path = "control/cli/arguments.rs"]
mod arguments;

fn main() -> io::Result<()> {
    // A commit alone does not rebuild: the stamp is that of the last change to the sources.
    for sources in ["control", "dataplane", "ffi"] {
        println!("cargo::rerun-if-changed={sources}");
    }
    let described = Command::new("git").args(["describe", "--always", "--dirty"]).output();
    let commit = described.ok().filter(|output| output.status.success()).map(|output| output.stdout);
    let commit = commit.map(|commit| format!(" ({})", String::from_utf8_lossy(&commit).trim()));
    println!("cargo::rustc-env=PWEDGE_VERSION={}{}", env!("CARGO_PKG_VERSION"), commit.unwrap_or_default());

    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    let [man, completions] = ["man", "completions"].map(|folder| out.join(folder));
    fs::create_dir_all(&man)?;
    fs::create_dir_all(&completions)?;
    clap_mangen::generate_to(arguments::Arguments::command(), man)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut arguments::Arguments::command(), "pwedge", &completions)?;
    }
    Ok(())
}

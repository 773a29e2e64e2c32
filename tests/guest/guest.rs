//! A running guest, which takes shell commands on its serial port (see `serve.sh`).

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kit::{Namespace, TempDir, skip};
use rustix::process::{Pid, Signal, kill_process};

const LAUNCHER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/linux-guest");
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest");
/// For a boot or one command, under emulation on a busy machine.
const PATIENCE: Duration = Duration::from_secs(240);
const LIFETIME_SECONDS: &str = "900";

/// Two guests at once would starve each other of CPU.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// True if the calling test must be skipped, which it has then said.
pub fn is_unavailable(tools: &[&str]) -> bool {
    skip::without_root()
        || skip::without_tools(&["qemu-system-x86_64", "busybox", "cpio", "depmod"])
        || skip::without_tools(tools)
}

pub struct Guest {
    launcher: Child,
    serial: UnixStream,
    folder: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Guest {
    /// `nics` are options of `linux-guest`, for taps in `namespace`. The script is given the `pwedge` binary.
    pub fn boot(namespace: &Namespace, nics: &str, script: &str) -> Guest {
        let turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        kit::succeed(Command::new(LAUNCHER).arg("--fetch"));
        let (folder, (serial, theirs)) = (kit::folder(), UnixStream::pair().unwrap());
        serial.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut command = Command::new(LAUNCHER);
        command.args(nics.split_whitespace()).args(["--timeout", LIFETIME_SECONDS]);
        command.arg("--monitor").arg(folder.path().join("monitor"));
        command.arg(Path::new(SCRIPTS).join(script)).arg(env!("CARGO_BIN_EXE_pwedge"));
        command.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        let launcher = namespace.enter(move || command.spawn()).unwrap();
        let guest = Guest { launcher, serial, folder, _turn: turn };
        guest.read_reply().unwrap();
        guest
    }

    /// Runs one line of shell. Its output is an error if it fails.
    pub fn attempt(&self, command: &str) -> Result<String, String> {
        writeln!(&self.serial, "{command}").unwrap();
        self.read_reply()
    }

    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        self.attempt(command).unwrap_or_else(|output| panic!("in the guest, {command:.100}: {output}"))
    }

    fn read_reply(&self) -> Result<String, String> {
        let mut output = String::new();
        for line in BufReader::new(&self.serial).lines() {
            let line = line.unwrap_or_else(|error| panic!("the guest is silent ({error}) after: {output}"));
            match line.strip_prefix('@') {
                Some("0") => return Ok(output),
                Some(status) => return Err(format!("{output}exit status {status}")),
                None => output.extend([&line, "\n"]),
            }
        }
        panic!("the guest has stopped after: {output}");
    }

    /// Plugs in or pulls out the cable of a tap's NIC.
    pub fn set_link(&self, tap: &str, is_up: bool) {
        let mut monitor = UnixStream::connect(self.folder.path().join("monitor")).unwrap();
        monitor.set_read_timeout(Some(PATIENCE)).unwrap();
        writeln!(monitor, "set_link {tap} {}", if is_up { "on" } else { "off" }).unwrap();
        // The second prompt, "(qemu)", comes when the command is done.
        assert_eq!(BufReader::new(monitor).split(b')').take(2).map_while(Result::ok).count(), 2);
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        kill_process(Pid::from_child(&self.launcher), Signal::TERM).ok();
        self.launcher.wait().ok();
    }
}

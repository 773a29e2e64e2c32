//! The yardstick: `dpdk-testpmd --forward-mode=mac`, which does the least that any forwarder must.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use crate::subject::{WARM_UP, WORKER_CORE};

pub struct Testpmd {
    child: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Testpmd {
    /// Ready to forward from the first device to the second.
    pub fn start(folder: &Path, devices: [&str; 2]) -> Testpmd {
        let mut command = Command::new("stdbuf");
        command.args([
            "-oL",
            "dpdk-testpmd",
            "-l",
            &format!("0,{WORKER_CORE}"),
            "--no-pci",
            "--in-memory",
            "--no-telemetry",
        ]);
        command.args(devices.iter().flat_map(|device| ["--vdev", device]));
        command
            .args(["--", "-i", "--no-flush-rx", "--forward-mode=mac"])
            .current_dir(folder)
            .env("RUNTIME_DIRECTORY", folder);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut testpmd = Testpmd { output: BufReader::new(child.stdout.take().unwrap()).lines(), child };
        testpmd.rate();
        testpmd
    }

    /// Gives a command, and returns what follows `awaited` in its output.
    fn ask(&mut self, command: &str, awaited: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{command}").unwrap();
        let mut lines = self.output.by_ref().map_while(Result::ok);
        let answer = lines.find_map(|line| Some(line.split_once(awaited)?.1.to_owned()));
        answer.expect("dpdk-testpmd has ended; are there enough free hugepages?")
    }

    /// Packets sent in a second, since the last time of asking.
    fn rate(&mut self) -> f64 {
        self.ask("show port stats 1", "Tx-pps:").split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn turn(&mut self, window: Duration) -> f64 {
        self.ask("start", "packet forwarding");
        let [_, rate] = [WARM_UP, window].map(|after| {
            std::thread::sleep(after);
            self.rate()
        });
        self.ask("stop", "Done.");
        rate
    }
}

impl Drop for Testpmd {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

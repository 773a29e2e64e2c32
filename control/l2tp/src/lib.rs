//! L2TPv3 signalling, without I/O or a clock.

//! Turns configuration and protocol events into table writes.

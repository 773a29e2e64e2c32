//! Forwarding tables with one writer and lock-free readers.

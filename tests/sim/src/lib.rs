//! Whole nodes in one thread, on virtual time, over faulty links.

//! The node's own IP stack.

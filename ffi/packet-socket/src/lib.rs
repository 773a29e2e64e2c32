//! Frames to and from a Linux interface.

//! Requests, replies and the socket that carries them.

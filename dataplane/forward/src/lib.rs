//! What happens to a packet, over any kind of buffer.

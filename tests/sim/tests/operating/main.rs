//! What an operator is told, held to what the nodes then do.

mod dry_run;
mod events;
mod increments;
mod large;
mod support;

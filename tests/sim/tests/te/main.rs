//! Traffic engineering between whole nodes.

mod chaos;
mod lifecycle;
mod links;
mod support;
mod traffic;
mod uni;

//! Runs real nodes, namespaces and outside tools for the tests.

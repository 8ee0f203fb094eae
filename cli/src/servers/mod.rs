//! Commands that run the servers, and that look after one of them.

pub(crate) mod health;
pub(crate) mod run;

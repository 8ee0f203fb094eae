//! How a command meets the shell that started it. Nothing here knows of any one command.

pub(crate) mod ask;
pub(crate) mod console;
pub(crate) mod exit;
pub(crate) mod files;
pub(crate) mod logging;
pub(crate) mod process;
pub(crate) mod transfer;

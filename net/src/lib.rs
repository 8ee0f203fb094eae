//! How a Staircase process meets the world: config files, TLS, connections, the admission of calls,
//! monitoring ports, and the machine's clock, randomness and threads.
//!
//! - A caller opens a connection with [`transport`].
//! - A node or a dealer takes gRPC calls with [`server`].
//! - [`web`] serves HTTP/1.1, for the S3 gateway and for the monitoring port, [`monitor`].
//! - Beneath each connection, [`wire`] records when bytes move, and limits their rate.
//! - Callers and servers take their credentials and addresses from [`live`], which follows the config file.
//!
//! This crate is internal to Staircase: any of it may change in any release. It uses only
//! `staircase-proto`.

pub mod config;
mod connect;
mod cuttable;
mod dial;
pub mod expiry;
pub mod host;
pub mod interim;
mod listen;
pub mod live;
pub mod metrics;
pub mod monitor;
mod pool;
pub mod rate;
pub mod reads;
pub mod request;
mod route;
pub mod server;
pub mod tls;
pub mod transport;
pub mod web;
pub mod wire;
mod writeback;

pub use pool::Pool;
pub use request::in_request;
pub use writeback::start_writeback;

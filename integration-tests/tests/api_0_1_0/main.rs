//! A program that uses all that `cargo doc` showed in one release. To compile is to pass.
//!
//! **Never change or regenerate it**: if it stops compiling, so do users' programs. A later release
//! adds its own, with `.ci/freeze_api`.
#![allow(dead_code, deprecated, non_snake_case, unreachable_patterns, unused, clippy::all)]

/// Compiles only if the type has the traits.
macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {{
        fn check<T: ?Sized + $($bounds)+>() {}
        check::<$type>();
    }};
}

/// Compiles only if two paths lead to one type.
fn same<T>(_: PhantomData<T>, _: PhantomData<T>) {}

fn future_of<T>(_: impl Future<Output = T>) {}

fn send_future_of<T>(_: impl Future<Output = T> + Send) {}

mod uses_client;
mod uses_codec;
mod uses_dealer;
mod uses_gateway;
mod uses_party_node;
mod uses_proto_1;
mod uses_proto_2;
mod uses_proto_3;
mod uses_proto_4;
mod uses_proto_5;
mod uses_proto_6;
mod uses_proto_7;

use std::marker::PhantomData;

use staircase_client as client;
use staircase_codec as codec;
use staircase_dealer as dealer;
use staircase_gateway as gateway;
use staircase_party_node as party_node;
use staircase_proto as proto;

fn main() {}

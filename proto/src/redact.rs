//! `Debug` for the messages whose payload must never reach a log. `build.rs` lists the same messages,
//! so that they get no generated one.

use std::fmt;

use crate::v1;

macro_rules! hide {
    ($($message:ty),+) => {$(
        impl fmt::Debug for $message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}(hidden)", stringify!($message))
            }
        }
    )+};
}

hide!(
    v1::Attributes,
    v1::GetResponse,
    v1::get_response::Part,
    v1::PutRequest,
    v1::put_request::Part,
    v1::ReadResponse,
    v1::StageFinish,
    v1::StageRequest
);

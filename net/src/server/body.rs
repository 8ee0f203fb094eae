//! Requests that cannot be too long or too slow, and replies that show when they are left waiting.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::Frame;
use prometheus_client::metrics::counter::Counter;
use staircase_proto::RequestId;
use staircase_proto::internal::with_request_id;
use staircase_proto::limits::{IDLE_TIMEOUT, MAX_REQUEST_LEN};
use staircase_proto::v1::Reason;
use tokio::time::{Instant, Sleep};
use tonic::Status;
use tonic::body::Body;

use super::admission::Admission;
use super::connection::Side;
use super::meter::Metered;
use super::policy::Weight;
use crate::wire::{Traffic, Wait};

type NextFrame = Poll<Option<Result<Frame<Bytes>, Status>>>;

/// A request. A small one has at most [`MAX_REQUEST_LEN`] bytes, and must arrive whole in one period.
/// An upload must bring that many bytes in every period, so a trickle cannot keep it open.
/// A period is drawn out while the connection makes progress, since a request may be waiting its turn.
pub(super) struct Incoming {
    body: Body,
    weight: Weight,
    period: Duration,
    traffic: Traffic,
    wait: Wait,
    deadline: Pin<Box<Sleep>>,
    /// Bytes since this period began.
    received: usize,
    received_metric: Counter,
}

impl Incoming {
    pub(super) fn new(
        body: Body,
        weight: Weight,
        idle: Duration,
        traffic: Traffic,
        received_metric: Counter,
    ) -> Self {
        let period = match weight {
            Weight::Upload => idle,
            Weight::Light | Weight::Download => idle.min(IDLE_TIMEOUT),
        };
        let deadline = Box::pin(tokio::time::sleep(period));
        let wait = traffic.wait();
        Self { body, weight, period, traffic, wait, deadline, received: 0, received_metric }
    }

    /// Ready once the period is over.
    fn poll_period(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.deadline.as_mut().poll(cx));
            let deadline = self.wait.deadline(self.period);
            if deadline <= Instant::now() {
                return Poll::Ready(());
            }
            self.deadline.as_mut().reset(deadline);
        }
    }
}

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> NextFrame {
        let refuse = |message| Poll::Ready(Some(Err(Reason::Invalid.status(message))));
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            ready!(self.poll_period(cx));
            let period = self.period;
            return refuse(format!(
                "the request neither ended nor brought {MAX_REQUEST_LEN} bytes in {period:?}"
            ));
        };
        if let Some(Ok(frame)) = &frame {
            let len = frame.data_ref().map_or(0, Bytes::len);
            self.received += len;
            self.received_metric.inc_by(len as u64);
        }
        if self.received > MAX_REQUEST_LEN {
            if self.weight != Weight::Upload {
                return refuse(format!("this request may have at most {MAX_REQUEST_LEN} bytes"));
            }
            let deadline = Instant::now() + self.period;
            self.deadline.as_mut().reset(deadline);
            self.wait = self.traffic.wait();
            self.received = 0;
        }
        Poll::Ready(frame)
    }
}

/// A reply, which keeps its call admitted until all of it has left.
pub(super) struct Outgoing {
    body: Body,
    admission: Arc<Admission>,
    id: RequestId,
    metered: Metered,
    sent_metric: Counter,
}

/// Bytes of a reply. They can wait in the connection's buffers long after the reply is dropped.
struct Unsent {
    bytes: Bytes,
    _admission: Arc<Admission>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Outgoing {
    pub(super) fn new(
        body: Body,
        admission: Admission,
        metered: Metered,
        sent_metric: Counter,
    ) -> Self {
        admission.call.waits_for(Side::Peer);
        Self {
            body,
            admission: Arc::new(admission),
            id: RequestId::current(),
            metered,
            sent_metric,
        }
    }
}

impl http_body::Body for Outgoing {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> NextFrame {
        // A streamed reply does its work here, after its handler has returned.
        let Self { body, id, metered, sent_metric, .. } = &mut *self;
        let frame =
            metered.span.in_scope(|| with_request_id(id.clone(), || Pin::new(body).poll_frame(cx)));
        if let Poll::Ready(Some(Ok(frame))) = &frame {
            sent_metric.inc_by(frame.data_ref().map_or(0, Bytes::len) as u64);
            if let Some(trailers) = frame.trailers_ref() {
                metered.saw(trailers);
            }
        }
        // After a frame we are polled again only when the peer has made room for more.
        let side = if frame.is_ready() { Side::Peer } else { Side::Server };
        self.admission.call.waits_for(side);
        let hold = |bytes| Bytes::from_owner(Unsent { bytes, _admission: self.admission.clone() });
        frame.map_ok(|frame| frame.map_data(hold))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

//! Puts and deletes, by way of a dealer.

use std::io;
use std::pin::pin;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use staircase_cluster::{DealerCall, Sent, named_scheme, put_report_from_wire};
use staircase_proto::Name;
use staircase_proto::limits::CHUNK_LEN;
use staircase_proto::v1::{self, put_request::Part};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use crate::{Client, Error, ErrorKind, NodeFailure, PutOptions, PutReport};

impl Client {
    /// Stores a small object, replacing any of that name.
    pub async fn put(&self, name: &str, data: impl Into<Bytes>) -> Result<PutReport, Error> {
        self.put_stream(name, stream::iter([Ok(data.into())]), PutOptions::default()).await
    }

    /// Stores an object of any size. If `data` fails, or the future is dropped before the end of
    /// `data`, nothing is stored.
    ///
    /// It fails with the same errors as a put that goes straight to the nodes. After
    /// [`Error::Unconfirmed`] the object may have been stored, and after any other it was not.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn put_stream(
        &self,
        name: &str,
        data: impl Stream<Item = io::Result<Bytes>>,
        options: PutOptions,
    ) -> Result<PutReport, Error> {
        let name = Name::new(name)?;
        // Besides failing early, this shows that the numbers fit the message's fields.
        named_scheme(&options, self.config().scheme())?;
        let (address, mut dealer) = self.dealer()?;
        let k = options.k.map(|k| k as u32);
        let z = options.z.map(|z| z as u32);
        let steps = options.steps.iter().map(|&d| d as u32).collect();

        let (sender, parts) = mpsc::channel(2);
        let start = Part::Start(v1::PutStart { name: name.as_str().to_owned(), k, z, steps });
        let finish = Part::Finish(v1::PutFinish { attributes: Some(options.attributes.into()) });
        let parts = stream::iter([start]).chain(ReceiverStream::new(parts));
        let requests = parts.map(|part| v1::PutRequest { part: Some(part) });
        let rate_limit = self.cluster.rate_limit();
        let mut call = pin!(async {
            let Some(bytes_per_second) = rate_limit else { return dealer.put(requests).await };
            let limited = move |put| v1::PutLimitedRequest { bytes_per_second, put: Some(put) };
            dealer.put_limited(requests.map(limited)).await
        });
        // The dealer may refuse the put while the input is still waiting for data. If the input fails,
        // the call is dropped without its finish, and the dealer stores nothing.
        let (reply, sent) = tokio::select! {
            biased;
            reply = &mut call => (reply, Sent::Part),
            sent = send_content(data, finish, sender) => {
                let sent = sent.map_err(Error::Input)?;
                (call.await, sent)
            }
        };
        let is_unknown = reply.as_ref().is_err_and(|status| status.code() == Code::Unimplemented);
        if is_unknown && rate_limit.is_some() {
            let message = format!(
                "nothing was stored: the dealer at {address} runs an older release, which cannot \
                 limit its rate; upgrade it, or put directly"
            );
            return Err(Error::Dealer { kind: ErrorKind::Other, message });
        }
        let call = DealerCall { cluster: &self.cluster, address, name: &name };
        put_report_from_wire(reply.map_err(|status| call.error(&status, sent))?.into_inner())
    }

    /// Deletes an object, and returns the nodes that still hold a share of it. Its errors are as
    /// those of [`put_stream`](Self::put_stream).
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn delete(&self, name: &str) -> Result<Vec<NodeFailure>, Error> {
        let name = Name::new(name)?;
        let request = v1::DeleteRequest { name: name.as_str().to_owned() };
        let (address, mut dealer) = self.dealer()?;
        let reply = dealer.delete(request).await;
        let call = DealerCall { cluster: &self.cluster, address, name: &name };
        let reply = reply.map_err(|status| call.error(&status, Sent::Whole))?;
        Ok(reply.into_inner().missed.into_iter().map(Into::into).collect())
    }
}

/// Sends `data` in pieces that fit a message, and then `finish`.
///
/// Stops early if the call has ended; its reply then says why.
async fn send_content(
    data: impl Stream<Item = io::Result<Bytes>>,
    finish: Part,
    parts: mpsc::Sender<Part>,
) -> io::Result<Sent> {
    let mut data = pin!(data);
    while let Some(mut chunk) = data.next().await.transpose()? {
        while !chunk.is_empty() {
            let piece = chunk.split_to(chunk.len().min(CHUNK_LEN));
            if parts.send(Part::Data(piece)).await.is_err() {
                return Ok(Sent::Part);
            }
        }
    }
    Ok(parts.send(finish).await.map_or(Sent::Part, |()| Sent::Whole))
}

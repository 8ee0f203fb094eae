//! The PartyNode service: checks each request, and runs it on a blocking thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use staircase_net::live::Live;
use staircase_net::server::{Caller, Rule, Weight};
use staircase_proto::internal::{Ceiling, CheckedManifest, UploadId};
use staircase_proto::limits::{MAX_NODES, NEWEST_LEVEL};
use staircase_proto::v1::party_node_server::PartyNode;
use staircase_proto::v1::{self, Version};
use staircase_proto::{Name, Role};
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};

use crate::config::NodeConfig;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::receive::{self, End, Messages, upload_key, upload_key_in};
use crate::store::{
    AbandonMode, Committed, Committer, Intake, KeyShares, Opened, ShareReader, Store, Unsynced,
};
use crate::threads::{Lane, Lanes};

/// Bytes checked between two progress messages, which keep the caller from timing out.
const CHECK_STRIDE: u64 = 16 << 20;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Service {
    store: Arc<Store>,
    lanes: Lanes,
    config: NodeConfig,
    live: Live,
    /// Shares that dealers have rebuilt here.
    dealer_repairs: AtomicU64,
    metrics: Metrics,
    /// Different at each start, so that a caller can tell that the node's counts began again.
    run_id: u64,
    started: Instant,
}

/// The two kinds of version. Each has a method of its own that commits it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Object,
    Tombstone,
}

/// Who may call each method.
pub(crate) fn rule(method: &str) -> Option<Rule> {
    let (roles, weight): (&[Role], _) = match method {
        "Stat" | "List" | "Status" | "Commit" | "Delete" => {
            (&[Role::Reader, Role::Writer], Weight::Light)
        }
        "Open" | "Read" | "ReadParts" => (&[Role::Reader], Weight::Light),
        "Stage" | "Resume" => (&[Role::Writer], Weight::Upload),
        "Abandon" | "Touch" | "Checkpoint" | "Discard" => (&[Role::Writer], Weight::Light),
        "SetClusterRecord" => (&[Role::Admin], Weight::Light),
        "Check" | "Truncate" | "Forget" | "CatchUp" => (&[Role::Admin], Weight::Light),
        _ => return None,
    };
    Some(Rule { roles, weight })
}

/// Checks the name and version that a request is about.
fn target(name: &str, version: Option<Version>) -> Result<(Name, Version), Error> {
    Ok((Name::new(name)?, version.ok_or(Error::NoVersion)?))
}

/// A stream of whatever `next` makes of a reader, until that is `None`.
fn stream_from<T: Send + 'static>(
    lane: Lane,
    reader: ShareReader,
    next: fn(&mut ShareReader) -> Result<Option<T>, Error>,
) -> BoxStream<'static, Result<T, Status>> {
    let step = move |mut reader: ShareReader| {
        let lane = lane.clone();
        async move {
            if reader.is_done() {
                return Ok(None);
            }
            Ok(lane.run(move || Ok(next(&mut reader)?.map(|item| (item, reader)))).await?)
        }
    };
    stream::try_unfold(reader, step).boxed()
}

/// Checks the next stride of a share, and reports the progress.
fn check_more(reader: &mut ShareReader) -> Result<Option<v1::CheckResponse>, Error> {
    let goal = reader.bytes_read() + CHECK_STRIDE;
    while reader.bytes_read() < goal && reader.next_chunk()?.is_some() {}
    Ok(Some(v1::CheckResponse { checked_bytes: reader.bytes_read() }))
}

impl Service {
    pub(crate) fn new(store: Arc<Store>, lanes: Lanes, metrics: Metrics, live: Live) -> Self {
        Self {
            live,
            dealer_repairs: AtomicU64::new(0),
            config: store.config().clone(),
            run_id: store.host().random_u64(),
            started: Instant::now(),
            store,
            lanes,
            metrics,
        }
    }

    async fn run<T: Send + 'static>(
        &self,
        lane: &Lane,
        work: impl FnOnce(&Arc<Store>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Status> {
        let store = self.store.clone();
        Ok(lane.run(move || work(&store)).await?)
    }

    /// Reads from the store, and answers once what the answer shows is on disk.
    async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Store>) -> Result<Unsynced<T>, Error> + Send + 'static,
    ) -> Result<T, Status> {
        let answer = self.run(&self.lanes.reads, work).await?;
        if answer.is_ready(&self.store) {
            return Ok(answer.synced(&self.store)?);
        }
        self.run(&self.lanes.syncs, |store| answer.synced(store)).await
    }

    /// Stores the rest of a share, and stages it.
    async fn receive(
        &self,
        caller: Caller,
        intake: Intake,
        messages: Messages,
        ceiling: Option<Ceiling>,
    ) -> Reply<v1::StageResponse> {
        let End { mut intake, rest, finish } =
            receive::until_finish(&self.lanes.writes, intake, messages).await?;
        let is_repair = finish.replace;
        if is_repair {
            if let Err(denied) = caller.require(&[Role::Admin]) {
                let refuse = |_: &Arc<Store>| {
                    intake.refuse();
                    Ok(Err(denied))
                };
                return self.run(&self.lanes.writes, refuse).await?;
            }
            // The name has not been checked yet, so it may be of any length.
            let name = finish.manifest.as_ref().map(|manifest| format!("{:.1024}", manifest.name));
            tracing::info!(%caller, ?name, "replacing a share");
        }
        let stage = move |_: &Arc<Store>| {
            rest.iter().try_for_each(|steps| intake.append(steps))?;
            intake.finish(finish, ceiling)
        };
        let (receipt, current_threshold) = self.run(&self.lanes.writes, stage).await?;
        if is_repair {
            self.metrics.repairs.inc();
            self.dealer_repairs.fetch_add(caller.is_dealer().into(), Ordering::Relaxed);
        }
        Ok(receipt.reply(v1::StageResponse { current_threshold }))
    }

    async fn make_current(
        &self,
        request: Request<v1::CommitRequest>,
        kind: Kind,
    ) -> Reply<v1::CommitResponse> {
        let caller = Caller::of(&request)?;
        let request = request.into_inner();
        let committer = match (request.seen_committed, caller.has(Role::Writer)) {
            (false, true) => Committer::Author,
            (true, true) => Committer::Writer,
            (true, false) => Committer::Reader,
            (false, false) => return Err(Error::ReaderCommit.into()),
        };
        self.run(&self.lanes.writes, move |store| {
            let manifest = CheckedManifest::new(request.manifest)?;
            let found = if manifest.content().is_some() { Kind::Object } else { Kind::Tombstone };
            if found != kind {
                return Err(Error::WrongKind);
            }
            let name = manifest.name();
            let version = manifest.version();
            let Committed { receipt, replaced_object, .. } =
                store.commit(&manifest, &request.proof, committer)?;
            match kind {
                _ if !replaced_object => tracing::debug!(%caller, %name, %version, "committed"),
                Kind::Object => tracing::info!(%caller, %name, %version, "overwrote"),
                Kind::Tombstone => tracing::info!(%caller, %name, %version, "deleted"),
            }
            Ok(receipt.reply(v1::CommitResponse {}))
        })
        .await
    }
}

#[tonic::async_trait]
impl PartyNode for Service {
    type ReadStream = BoxStream<'static, Result<v1::ReadResponse, Status>>;
    type CheckStream = BoxStream<'static, Result<v1::CheckResponse, Status>>;

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn stage(
        &self,
        request: Request<Streaming<v1::StageRequest>>,
    ) -> Reply<v1::StageResponse> {
        let caller = Caller::of(&request)?;
        let ceiling = Ceiling::of(&request);
        let intake = self.store.begin(UploadId::of(&request).map(|id| upload_key(&caller, id)));
        self.receive(caller, intake, request.into_inner().boxed(), ceiling).await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn resume(
        &self,
        request: Request<Streaming<v1::ResumeRequest>>,
    ) -> Reply<v1::StageResponse> {
        let caller = Caller::of(&request)?;
        let ceiling = Ceiling::of(&request);
        let mut messages = request.into_inner();
        let v1::ResumeRequest { upload, offsets, next } =
            messages.message().await?.ok_or(Error::Unfinished)?;
        if offsets.len() >= MAX_NODES {
            return Err(Error::StepCount.into());
        }
        let intake = self.store.resume(upload_key_in(&caller, &upload)?, offsets)?;
        tracing::info!(%caller, "resuming an upload");
        let rest = messages.map_ok(|message| message.next.unwrap_or_default());
        self.receive(caller, intake, stream::iter(next.map(Ok)).chain(rest).boxed(), ceiling).await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn checkpoint(
        &self,
        request: Request<v1::CheckpointRequest>,
    ) -> Reply<v1::CheckpointResponse> {
        let key = upload_key_in(&Caller::of(&request)?, &request.get_ref().upload)?;
        let step_lengths = self.run(&self.lanes.writes, |store| store.checkpoint(key)).await?;
        Ok(Response::new(v1::CheckpointResponse { step_lengths }))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn discard(&self, request: Request<v1::DiscardRequest>) -> Reply<v1::DiscardResponse> {
        let key = upload_key_in(&Caller::of(&request)?, &request.get_ref().upload)?;
        self.run(&self.lanes.writes, |store| {
            store.discard(key);
            Ok(Response::new(v1::DiscardResponse {}))
        })
        .await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        self.make_current(request, Kind::Object).await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn delete(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        self.make_current(request, Kind::Tombstone).await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn touch(&self, request: Request<v1::TouchRequest>) -> Reply<v1::TouchResponse> {
        let request = request.into_inner();
        let (name, version) = target(&request.name, request.version)?;
        self.run(&self.lanes.reads, move |store| store.touch(&name, version)).await?;
        Ok(Response::new(v1::TouchResponse {}))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn abandon(&self, request: Request<v1::AbandonRequest>) -> Reply<v1::AbandonResponse> {
        let caller = Caller::of(&request)?;
        let v1::AbandonRequest { name, version, erase } = request.into_inner();
        let mode = if erase { AbandonMode::Erase } else { AbandonMode::RefuseCommit };
        let (name, version) = target(&name, version)?;
        self.run(&self.lanes.writes, move |store| {
            store.abandon(&name, version, mode)?;
            tracing::info!(%caller, %name, %version, erase, "abandoned");
            Ok(())
        })
        .await?;
        Ok(Response::new(v1::AbandonResponse {}))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn stat(&self, request: Request<v1::StatRequest>) -> Reply<v1::NameState> {
        let name = request.into_inner().name;
        self.query(move |store| store.stat(&Name::new(&name)?)).await.map(Response::new)
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn open(&self, request: Request<v1::StatRequest>) -> Reply<v1::OpenResponse> {
        let name = request.into_inner().name;
        let (state, opened) = self.query(move |store| store.peek(&Name::new(&name)?)).await?;
        if let Some(Opened { first, cost: Some(cost), .. }) = &opened {
            self.metrics.read(*cost, KeyShares::Wanted).sent(first.data.len());
        }
        Ok(Response::new(v1::OpenResponse {
            state: Some(state),
            first_step: opened.map(|opened| opened.first),
        }))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        self.query(move |store| store.list(request.get_ref())).await.map(Response::new)
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn read(&self, request: Request<v1::ReadRequest>) -> Reply<Self::ReadStream> {
        let request = request.into_inner();
        let (name, version) = target(&request.name, request.version)?;
        let key_shares = if request.key_shares { KeyShares::Wanted } else { KeyShares::NotWanted };
        // The first chunk comes with the opening, so that a small read is one trip to a thread.
        let opened = self
            .run(&self.lanes.reads, move |store| {
                store.read(&name, version, &request.ranges, key_shares, request.caller_level)
            })
            .await?;
        let first = opened.first;
        let tally = opened.cost.map(|cost| self.metrics.read(cost, key_shares));
        let message = |data: Bytes| v1::ReadResponse { data, key_shares: Vec::new() };
        let rest = stream_from(self.lanes.reads.clone(), opened.reader, ShareReader::next_chunk)
            .map_ok(message);
        let count = move |message: &v1::ReadResponse| {
            if let Some(tally) = &tally {
                tally.sent(message.data.len());
            }
        };
        Ok(Response::new(stream::iter([Ok(first)]).chain(rest).inspect_ok(count).boxed()))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn read_parts(
        &self,
        request: Request<v1::ReadPartsRequest>,
    ) -> Reply<v1::ReadPartsResponse> {
        let parts = self.run(&self.lanes.reads, move |store| store.read_parts(request.get_ref()));
        Ok(Response::new(v1::ReadPartsResponse { parts: parts.await? }))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn check(&self, request: Request<v1::CheckRequest>) -> Reply<Self::CheckStream> {
        let request = request.into_inner();
        let (name, version) = target(&request.name, request.version)?;
        let (first, reader) = self
            .run(&self.lanes.reads, move |store| {
                let mut reader =
                    store.check(&name, version, request.threshold, request.caller_level)?;
                Ok((check_more(&mut reader)?, reader))
            })
            .await?;
        let rest = stream_from(self.lanes.reads.clone(), reader, check_more);
        Ok(Response::new(stream::iter(first.map(Ok)).chain(rest).boxed()))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn truncate(&self, request: Request<v1::TruncateRequest>) -> Reply<v1::TruncateResponse> {
        let caller = Caller::of(&request)?;
        let request = request.into_inner();
        let (name, version) = target(&request.name, request.version)?;
        self.run(&self.lanes.writes, move |store| {
            let threshold = store.truncate(&name, version, request.threshold)?;
            tracing::info!(%caller, %name, %version, threshold, "truncated");
            Ok(Response::new(v1::TruncateResponse { threshold }))
        })
        .await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn set_cluster_record(
        &self,
        request: Request<v1::SetClusterRecordRequest>,
    ) -> Reply<v1::SetClusterRecordResponse> {
        let caller = Caller::of(&request)?;
        let v1::SetClusterRecordRequest { record, replaces } = request.into_inner();
        let record = record.ok_or(Error::ClusterRecord)?;
        self.run(&self.lanes.writes, move |store| store.set_cluster_record(record, replaces))
            .await?;
        tracing::info!(%caller, ?record, "changed the cluster record");
        Ok(Response::new(v1::SetClusterRecordResponse {}))
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        let reads = self.metrics.totals();
        Ok(Response::new(v1::StatusResponse {
            cluster: self.config.cluster.to_string(),
            node: self.config.number.get().into(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            share_bytes_sent: reads.iter().map(|totals| totals.bytes).sum(),
            reads,
            dealer_repairs: self.dealer_repairs.load(Ordering::Relaxed),
            run: self.run_id,
            uptime_ms: self.started.elapsed().as_millis() as u64,
            cluster_record: self.store.cluster_record(),
            newest_level: NEWEST_LEVEL,
            certificate_expires: staircase_net::expiry::seconds(&self.live.get().security),
            ..self.run(&self.lanes.status, |store| store.status()).await?
        }))
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn forget(&self, request: Request<v1::ForgetRequest>) -> Reply<v1::ForgetResponse> {
        let caller = Caller::of(&request)?;
        let request = request.into_inner();
        let (name, version) = target(&request.name, request.version)?;
        self.run(&self.lanes.writes, move |store| {
            store.forget(&name, version)?;
            tracing::info!(%caller, %name, %version, "forgot a tombstone");
            Ok(Response::new(v1::ForgetResponse {}))
        })
        .await
    }

    #[tracing::instrument(skip_all, fields(node = self.config.number))]
    async fn catch_up(&self, request: Request<v1::CatchUpRequest>) -> Reply<v1::CatchUpResponse> {
        let caller = Caller::of(&request)?;
        let v1::CatchUpRequest { counter_floor, joining_id } = request.into_inner();
        self.run(&self.lanes.writes, move |store| {
            if store.catch_up(counter_floor, joining_id)? {
                tracing::info!(%caller, "the node has joined");
            }
            Ok(Response::new(v1::CatchUpResponse {}))
        })
        .await
    }
}

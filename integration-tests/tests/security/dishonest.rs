//! A node that lies. It has a real node's certificate, asks that node, and changes the answers.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use staircase_client::{Client, Role};
use staircase_integration_tests::{Dealt, TestCluster, random_bytes};
use staircase_net::live::{Live, Settings};
use staircase_net::server::{Listener, Policy, Rule, Server, Weight};
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::party_node_server::{PartyNode, PartyNodeServer};
use staircase_proto::v1::{self, Reason};
use staircase_proto::{Address, Identity};
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

#[derive(Clone)]
pub(crate) enum Lie {
    /// Changes the first byte of every message of share bytes.
    Bytes,
    /// The same, but only past this offset in the share.
    BytesFrom(u64),
    KeyShares,
    /// Sends random share bytes, or random key shares. Unlike equal changes, these never cancel out.
    Noise {
        keys: bool,
    },
    /// Sends too little.
    ShortBytes,
    /// Changes what it says of every name.
    State(Arc<dyn Fn(&mut v1::NameState) + Send + Sync>),
    /// Answers with the manifest and the share of this other name.
    Swap(&'static str),
    /// Lists names that it makes up, without end.
    EndlessNames,
    /// Says that every call was meant for another node.
    WrongNode,
    /// Says that it has a share as soon as its stream opens.
    StagesAtOnce,
    /// Takes calls, and never answers.
    Stall,
}

impl Lie {
    pub(crate) fn state(change: impl Fn(&mut v1::NameState) + Send + Sync + 'static) -> Self {
        Self::State(Arc::new(change))
    }

    /// Changes a message of share bytes, from a read that began at `offset`.
    fn tell(&self, mut reply: v1::ReadResponse, offset: u64) -> v1::ReadResponse {
        match *self {
            Lie::Bytes => flip(&mut reply.data),
            Lie::BytesFrom(start) if offset >= start => flip(&mut reply.data),
            Lie::KeyShares => reply.key_shares.iter_mut().for_each(flip),
            Lie::Noise { keys: true } => reply.key_shares.fill(random_bytes(rand::random(), 32)),
            Lie::Noise { .. } => reply.data = random_bytes(rand::random(), reply.data.len()),
            Lie::ShortBytes => reply.data.truncate(1),
            _ => {}
        }
        reply
    }

    /// Changes the committed manifest, and gives it a proof that fits.
    pub(crate) fn manifest(
        change: impl Fn(&mut v1::Holding, &mut v1::Manifest) + Send + Sync + 'static,
    ) -> Self {
        Self::state(move |state| {
            let Some(held) = &mut state.committed else { return };
            let mut manifest = held.manifest.take().unwrap();
            (held.proof, manifest.proof_hash) =
                (Dealt::PROOF, v1::Manifest::hash_of_proof(&Dealt::PROOF));
            change(held, &mut manifest);
            held.manifest = Some(manifest);
        })
    }
}

struct Dishonest {
    real: PartyNodeClient<Channel>,
    lie: Lie,
}

/// A client of `cluster` for whom these nodes lie, for as long as the servers are kept.
pub(crate) async fn with_liars(
    cluster: &TestCluster,
    liars: &[(usize, Lie)],
) -> (Client, Vec<Server>) {
    let mut addresses = cluster.client.config().nodes().to_vec();
    let mut servers = Vec::new();
    for (node, lie) in liars {
        let policy = Policy {
            cluster: cluster.client.config().cluster().clone(),
            identity: Identity::Node(*node),
            live: Live::fixed(Settings::new(
                cluster.client.config().cluster().clone(),
                cluster.security(&Identity::Node(*node)),
            )),
            limits: Default::default(),
            service: "staircase.v1.PartyNode",
            rule: |_| Some(Rule { roles: &[Role::Admin], weight: Weight::Upload }),
        };
        let service =
            PartyNodeServer::new(Dishonest { real: cluster.node(*node), lie: lie.clone() });
        let listener = Listener::bind(&Address::loopback(0), policy).await.unwrap();
        let server =
            listener.serve(tonic::service::Routes::new(service), &mut Default::default()).await;
        addresses[node - 1] = server.address().clone();
        servers.push(server);
    }
    let mut config = cluster.config_for(addresses);
    if liars.iter().any(|(_, lie)| matches!(lie, Lie::Stall)) {
        config = config.with_patience(
            std::time::Duration::from_millis(150),
            std::time::Duration::from_secs(1),
        );
    }
    (Client::new(config).unwrap(), servers)
}

fn flip(bytes: &mut Bytes) {
    *bytes = bytes.iter().enumerate().map(|(at, byte)| byte ^ u8::from(at == 0)).collect();
}

impl Dishonest {
    async fn real(&self) -> Result<PartyNodeClient<Channel>, Status> {
        match self.lie {
            Lie::WrongNode => Err(Reason::WrongNode.status("not me\u{1b}[2J")),
            Lie::Stall => std::future::pending().await,
            _ => Ok(self.real.clone()),
        }
    }
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl PartyNode for Dishonest {
    type ReadStream = BoxStream<'static, Result<v1::ReadResponse, Status>>;
    type CheckStream = Streaming<v1::CheckResponse>;

    async fn stat(&self, request: Request<v1::StatRequest>) -> Reply<v1::NameState> {
        let asked = request.into_inner().name;
        let name = if let Lie::Swap(other) = self.lie { other.to_owned() } else { asked.clone() };
        let mut state = self.real().await?.stat(v1::StatRequest { name }).await?.into_inner();
        match &self.lie {
            Lie::State(change) => change(&mut state),
            Lie::Swap(_) => state
                .committed
                .iter_mut()
                .flat_map(|h| &mut h.manifest)
                .for_each(|m| m.name = asked.clone()),
            _ => {}
        }
        Ok(Response::new(state))
    }

    /// It tells the same lies as `stat` and `read`.
    async fn open(&self, request: Request<v1::StatRequest>) -> Reply<v1::OpenResponse> {
        let name = if let Lie::Swap(other) = self.lie {
            other.into()
        } else {
            request.get_ref().name.clone()
        };
        let real = self.real().await?.open(v1::StatRequest { name }).await?.into_inner();
        let first_step = real.first_step.map(|reply| self.lie.tell(reply, 0));
        Ok(Response::new(v1::OpenResponse {
            state: Some(self.stat(request).await?.into_inner()),
            first_step,
        }))
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        let request = request.into_inner();
        let mut page = self.real().await?.list(request.clone()).await?.into_inner();
        match &self.lie {
            Lie::State(change) => page.names.iter_mut().for_each(|state| change(state)),
            Lie::EndlessNames => {
                let number = request.after.trim_start_matches('!').parse().unwrap_or(0u64);
                let name = format!("!{:020}", number + 1);
                page = v1::ListResponse {
                    names: vec![v1::NameState { name, ..Default::default() }],
                    more: true,
                    ..Default::default()
                };
            }
            _ => {}
        }
        Ok(Response::new(page))
    }

    async fn read_parts(
        &self,
        request: Request<v1::ReadPartsRequest>,
    ) -> Reply<v1::ReadPartsResponse> {
        let real = self.real().await?.read_parts(request.into_inner()).await?.into_inner();
        let parts = real.parts.into_iter().map(|reply| self.lie.tell(reply, 0)).collect();
        Ok(Response::new(v1::ReadPartsResponse { parts }))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> Reply<Self::ReadStream> {
        let mut request = request.into_inner();
        let lie = self.lie.clone();
        if let Lie::Swap(other) = lie {
            let state =
                self.real().await?.stat(v1::StatRequest { name: other.into() }).await?.into_inner();
            (request.name, request.version) =
                (other.into(), state.committed.unwrap().manifest.unwrap().version);
        }
        let offset = request.ranges.first().map_or(0, |range| range.offset);
        let replies = self
            .real()
            .await?
            .read(request)
            .await?
            .into_inner()
            .map_ok(move |reply| lie.tell(reply, offset));
        Ok(Response::new(replies.boxed()))
    }

    async fn stage(
        &self,
        request: Request<Streaming<v1::StageRequest>>,
    ) -> Reply<v1::StageResponse> {
        if matches!(self.lie, Lie::StagesAtOnce) {
            return Ok(Response::new(v1::StageResponse::default()));
        }
        let mut real = self.real().await?;
        let messages: Vec<_> = request.into_inner().try_collect().await?;
        real.stage(tokio_stream::iter(messages)).await?;
        Ok(Response::new(v1::StageResponse { current_threshold: u32::MAX }))
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        self.real().await?.commit(request.into_inner()).await
    }

    async fn delete(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        self.real().await?.delete(request.into_inner()).await
    }

    async fn resume(
        &self,
        request: Request<Streaming<v1::ResumeRequest>>,
    ) -> Reply<v1::StageResponse> {
        let mut real = self.real().await?;
        let messages: Vec<_> = request.into_inner().try_collect().await?;
        real.resume(tokio_stream::iter(messages)).await
    }

    async fn checkpoint(
        &self,
        request: Request<v1::CheckpointRequest>,
    ) -> Reply<v1::CheckpointResponse> {
        self.real().await?.checkpoint(request.into_inner()).await
    }

    async fn discard(&self, request: Request<v1::DiscardRequest>) -> Reply<v1::DiscardResponse> {
        self.real().await?.discard(request.into_inner()).await
    }

    async fn touch(&self, request: Request<v1::TouchRequest>) -> Reply<v1::TouchResponse> {
        self.real().await?.touch(request.into_inner()).await
    }

    async fn abandon(&self, request: Request<v1::AbandonRequest>) -> Reply<v1::AbandonResponse> {
        self.real().await?.abandon(request.into_inner()).await
    }

    async fn forget(&self, request: Request<v1::ForgetRequest>) -> Reply<v1::ForgetResponse> {
        self.real().await?.forget(request.into_inner()).await
    }

    async fn catch_up(&self, request: Request<v1::CatchUpRequest>) -> Reply<v1::CatchUpResponse> {
        self.real().await?.catch_up(request.into_inner()).await
    }

    async fn check(&self, request: Request<v1::CheckRequest>) -> Reply<Self::CheckStream> {
        self.real().await?.check(request.into_inner()).await
    }

    async fn truncate(&self, request: Request<v1::TruncateRequest>) -> Reply<v1::TruncateResponse> {
        self.real().await?.truncate(request.into_inner()).await
    }

    async fn set_cluster_record(
        &self,
        request: Request<v1::SetClusterRecordRequest>,
    ) -> Reply<v1::SetClusterRecordResponse> {
        self.real().await?.set_cluster_record(request.into_inner()).await
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        self.real().await?.status(request.into_inner()).await
    }
}

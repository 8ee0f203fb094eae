//! The Dealer service: each call is one call of the library.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use staircase_client::{
    ClusterRecordPlan, Download, Error, Name, NodeFailure, PutOptions, PutReport, ReadOptions, Role,
};
use staircase_net::server::{Caller, Rule, Weight};
use staircase_proto::limits::{CHUNK_LEN, page_len};
use staircase_proto::v1::walk_limited_request::Walk as WalkRequest;
use staircase_proto::v1::{self, Reason, dealer_server, get_response, put_request};
use tonic::{Request, Response, Status, Streaming};

use crate::maintenance::schedule::Doubts;
use crate::monitor::{Activity, WalkKind};
use crate::{Dealer, RepairOptions, Scrutiny, Upload, Walk};

type Reply<T> = Result<Response<T>, Status>;

type Reports = BoxStream<'static, Result<v1::ObjectReport, Status>>;

pub(crate) struct Service {
    pub(crate) dealer: Dealer,
    pub(crate) doubts: Doubts,
    pub(crate) activity: Arc<Activity>,
}

/// Who may call each method. The dealer calls nodes as an admin, so this is all that keeps a caller
/// to its own role.
pub(crate) fn rule(method: &str) -> Option<Rule> {
    let (roles, weight): (&[Role], _) = match method {
        "Stat" | "List" | "ListPastUndecided" | "Status" | "Describe" => {
            (&[Role::Reader, Role::Writer], Weight::Light)
        }
        "Get" | "GetLimited" => (&[Role::Reader], Weight::Download),
        "Put" | "PutLimited" | "PutPart" => (&[Role::Writer], Weight::Upload),
        "CompleteMultipart" => (&[Role::Writer], Weight::Download),
        "Delete" | "BeginMultipart" | "AbortMultipart" => (&[Role::Writer], Weight::Light),
        "RaiseThreshold" | "Verify" | "Repair" | "Refresh" | "WalkLimited" => {
            (&[Role::Admin], Weight::Download)
        }
        "EndJoining" | "Upgrade" | "RecordScheme" => (&[Role::Admin], Weight::Light),
        _ => return None,
    };
    Some(Rule { roles, weight })
}

type Parts = BoxStream<'static, Result<v1::PutRequest, Status>>;

async fn next_part(parts: &mut Parts) -> Result<put_request::Part, Status> {
    parts.next().await.transpose()?.and_then(|message| message.part).ok_or_else(out_of_order)
}

/// Writes the data that follow a put's start, and gives the attributes in its finish.
async fn write_data(parts: &mut Parts, upload: &mut Upload) -> Result<v1::Attributes, Status> {
    loop {
        match next_part(parts).await? {
            put_request::Part::Data(data) => upload.write(data).await?,
            put_request::Part::Finish(finish) => return Ok(finish.attributes.unwrap_or_default()),
            put_request::Part::Start(_) => return Err(out_of_order()),
        }
    }
}

fn out_of_order() -> Status {
    Reason::Invalid.status("a put is one start, any data and one finish; nothing was stored")
}

fn sizes(values: &[u32]) -> Vec<usize> {
    values.iter().map(|&value| value as usize).collect()
}

fn scheme_options(k: Option<u32>, z: Option<u32>, steps: &[u32]) -> PutOptions {
    let mut options = PutOptions::default();
    options.k = k.map(|k| k as usize);
    options.z = z.map(|z| z as usize);
    options.steps = sizes(steps);
    options
}

/// The meaning of a request's `quick` field.
fn scrutiny(quick: bool) -> Scrutiny {
    if quick { Scrutiny::Checksums } else { Scrutiny::Bytes }
}

/// What a listing does about a name that the nodes do not agree on.
#[derive(Clone, Copy, PartialEq)]
enum OnUndecided {
    Fail,
    Report,
}

/// Carries out a change of the cluster record, unless `request` is for a dry run.
async fn change_record(
    plan: ClusterRecordPlan,
    request: &Request<v1::ClusterRecordRequest>,
) -> Reply<v1::ClusterRecordResponse> {
    let numbers = |nodes: &[usize]| nodes.iter().map(|&node| node as u32).collect();
    let reply = v1::ClusterRecordResponse {
        before: plan.before().map(Into::into),
        after: Some(plan.after().into()),
        changed: numbers(&plan.nodes_to_change()),
        too_old: numbers(plan.nodes_too_old()),
    };
    if !request.get_ref().dry_run {
        let caller = Caller::of(request)?;
        tracing::info!(%caller, record = %plan.after(), "change the cluster record");
        plan.apply().await?;
    }
    Ok(Response::new(reply))
}

impl Service {
    /// The service for one call that moves at most `rate` bytes a second to and from the nodes.
    fn limited_to(&self, rate: u64) -> Result<Self, Error> {
        let dealer = Dealer::new(self.dealer.client().with_rate_limit(rate)?);
        Ok(Self { dealer, doubts: self.doubts.clone(), activity: self.activity.clone() })
    }

    async fn store(&self, caller: Caller, mut parts: Parts) -> Reply<v1::WriteResponse> {
        let put_request::Part::Start(start) = next_part(&mut parts).await? else {
            return Err(out_of_order());
        };
        let options = scheme_options(start.k, start.z, &start.steps);
        self.log_if_no_redundancy(&caller, &options);
        let mut upload = self.dealer.upload(&start.name, &options).await?;
        let attributes = write_data(&mut parts, &mut upload).await?;
        tracing::info!(%caller, name = ?start.name, "put");
        self.stored(upload.finish(attributes.into()).await?)
    }

    async fn page(
        &self,
        request: v1::ListObjectsRequest,
        on_undecided: OnUndecided,
    ) -> Reply<v1::ListObjectsResponse> {
        let mut listing = self.dealer.client().list_after(&request.prefix, &request.after);
        let mut page = v1::ListObjectsResponse::default();
        while let Some(entry) = listing.next().await.transpose() {
            let is_full = page.objects.len() + page.undecided.len() == page_len(request.limit);
            match entry {
                Ok(_) | Err(Error::Undecided { .. }) if is_full => {
                    page.more = true;
                    break;
                }
                Ok(object) => page.objects.push(object.into()),
                Err(Error::Undecided { name, .. }) if on_undecided == OnUndecided::Report => {
                    page.undecided.push(name.as_str().to_owned());
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Response::new(page))
    }

    fn reports(&self, walk: Walk, kind: WalkKind) -> Reply<Reports> {
        let reports = self.activity.follow(walk, kind).map(|report| Ok(report?.into()));
        Ok(Response::new(reports.boxed()))
    }

    /// A program cannot be asked whether it means that, as the command's user is.
    fn log_if_no_redundancy(&self, caller: &Caller, options: &PutOptions) {
        let scheme = options.applied_to(self.dealer.client().config().scheme());
        if options.names_a_scheme() && scheme.is_ok_and(|scheme| scheme.threshold() == scheme.n()) {
            tracing::warn!(%caller, "the scheme asked for has no redundancy, since k + z is n");
        }
    }

    fn stored(&self, report: PutReport) -> Reply<v1::WriteResponse> {
        let object = Some(report.object.into());
        Ok(Response::new(v1::WriteResponse { object, missed: self.missed(report.missed) }))
    }

    /// The nodes that a change missed, for its reply. They are soon repaired.
    fn missed(&self, missed: Vec<NodeFailure>) -> Vec<v1::NodeFailure> {
        self.doubts.add(&missed);
        self.activity.missed(&missed);
        missed.into_iter().map(Into::into).collect()
    }
}

/// The download's bytes, in pieces that fit any client's message limit, and then its report.
fn body(
    download: Download,
    activity: Arc<Activity>,
) -> impl Stream<Item = Result<get_response::Part, Error>> {
    stream::try_unfold(Some((download, Bytes::new(), activity)), |state| async {
        let Some((mut download, mut rest, activity)) = state else { return Ok(None) };
        if rest.is_empty() {
            match download.chunk().await? {
                Some(chunk) => rest = chunk,
                None => {
                    let report = download.report();
                    activity.read(&report);
                    return Ok(Some((get_response::Part::Report(report.into()), None)));
                }
            }
        }
        let data = rest.split_to(rest.len().min(CHUNK_LEN));
        Ok(Some((get_response::Part::Data(data), Some((download, rest, activity)))))
    })
}

#[tonic::async_trait]
impl dealer_server::Dealer for Service {
    type GetStream = BoxStream<'static, Result<v1::GetResponse, Status>>;
    type GetLimitedStream = Self::GetStream;

    type WalkLimitedStream = Reports;
    type VerifyStream = Reports;
    type RepairStream = Reports;
    type RefreshStream = Reports;

    async fn status(
        &self,
        request: Request<v1::ClusterStatusRequest>,
    ) -> Reply<v1::ClusterStatusResponse> {
        let cluster = self.dealer.client().as_ref();
        let mut status = cluster.status(&request.get_ref().prefix, |_| ()).await?;
        // As the caller would find it, if it asked the nodes itself.
        status.dealer = Some(Ok(cluster.describe().into()));
        status.certificate_expires = Caller::of(&request)?.certificate_expires();
        Ok(Response::new(status.into()))
    }

    async fn describe(&self, _: Request<v1::DescribeRequest>) -> Reply<v1::DescribeResponse> {
        Ok(Response::new(self.dealer.client().as_ref().describe()))
    }

    async fn verify(&self, request: Request<v1::VerifyRequest>) -> Reply<Reports> {
        let v1::VerifyRequest { prefix, quick } = request.into_inner();
        self.reports(self.dealer.verify(&prefix, scrutiny(quick)), WalkKind::Other)
    }

    async fn repair(&self, request: Request<v1::RepairRequest>) -> Reply<Reports> {
        let caller = Caller::of(&request)?;
        let v1::RepairRequest { prefix, quick, dry_run } = request.into_inner();
        tracing::info!(%caller, ?prefix, dry_run, "repair");
        let options =
            RepairOptions { scrutiny: scrutiny(quick), dry_run, ..RepairOptions::default() };
        let kind = if dry_run { WalkKind::Other } else { WalkKind::Repair };
        self.reports(self.dealer.repair(&prefix, options), kind)
    }

    async fn end_joining(
        &self,
        request: Request<v1::EndJoiningRequest>,
    ) -> Reply<v1::EndJoiningResponse> {
        let caller = Caller::of(&request)?;
        tracing::info!(%caller, "end joining");
        let nodes = self.dealer.end_joining().await?.into_iter().map(|node| node as u32).collect();
        Ok(Response::new(v1::EndJoiningResponse { nodes }))
    }

    async fn refresh(&self, request: Request<v1::RefreshRequest>) -> Reply<Reports> {
        let caller = Caller::of(&request)?;
        let v1::RefreshRequest { prefix, k, z, steps } = request.into_inner();
        tracing::info!(%caller, ?prefix, k, z, "refresh");
        let options = scheme_options(k, z, &steps);
        self.log_if_no_redundancy(&caller, &options);
        self.reports(self.dealer.refresh(&prefix, options), WalkKind::Other)
    }

    async fn upgrade(
        &self,
        request: Request<v1::ClusterRecordRequest>,
    ) -> Reply<v1::ClusterRecordResponse> {
        change_record(self.dealer.client().plan_upgrade().await?, &request).await
    }

    async fn record_scheme(
        &self,
        request: Request<v1::ClusterRecordRequest>,
    ) -> Reply<v1::ClusterRecordResponse> {
        change_record(self.dealer.client().plan_scheme_record().await?, &request).await
    }

    async fn put(&self, request: Request<Streaming<v1::PutRequest>>) -> Reply<v1::WriteResponse> {
        let caller = Caller::of(&request)?;
        self.store(caller, request.into_inner().boxed()).await
    }

    async fn put_limited(
        &self,
        request: Request<Streaming<v1::PutLimitedRequest>>,
    ) -> Reply<v1::WriteResponse> {
        let caller = Caller::of(&request)?;
        let mut messages = request.into_inner();
        let first = messages.message().await?.ok_or_else(out_of_order)?;
        let limited = self.limited_to(first.bytes_per_second)?;
        let messages = stream::iter([Ok(first)]).chain(messages);
        let parts = messages.map(|message| message?.put.ok_or_else(out_of_order));
        limited.store(caller, parts.boxed()).await
    }

    async fn get_limited(&self, request: Request<v1::GetLimitedRequest>) -> Reply<Self::GetStream> {
        let limited = self.limited_to(request.get_ref().bytes_per_second)?;
        limited.get(request.map(|request| request.get.unwrap_or_default())).await
    }

    async fn walk_limited(&self, request: Request<v1::WalkLimitedRequest>) -> Reply<Reports> {
        let v1::WalkLimitedRequest { bytes_per_second, walk } = request.get_ref().clone();
        let limited = self.limited_to(bytes_per_second)?;
        match walk {
            Some(WalkRequest::Verify(walk)) => limited.verify(request.map(|_| walk)).await,
            Some(WalkRequest::Repair(walk)) => limited.repair(request.map(|_| walk)).await,
            Some(WalkRequest::Refresh(walk)) => limited.refresh(request.map(|_| walk)).await,
            None => Err(Reason::Invalid.status("set one of verify, repair and refresh")),
        }
    }

    async fn begin_multipart(
        &self,
        request: Request<v1::BeginMultipartRequest>,
    ) -> Reply<v1::Multipart> {
        let name = request.into_inner().name;
        let id = self.dealer.begin_multipart(&name)?.id().to_owned();
        Ok(Response::new(v1::Multipart { name, id }))
    }

    async fn put_part(
        &self,
        request: Request<Streaming<v1::PutPartRequest>>,
    ) -> Reply<v1::WriteResponse> {
        let caller = Caller::of(&request)?;
        let mut messages = request.into_inner();
        let v1::PutPartRequest { put, id, number } = messages.message().await?.unwrap_or_default();
        let Some(put_request::Part::Start(start)) = put.and_then(|put| put.part) else {
            return Err(out_of_order());
        };
        let options = scheme_options(start.k, start.z, &start.steps);
        let multipart = self.dealer.multipart(&start.name, &id)?;
        let mut upload = multipart.upload_part(number, &options).await?;
        let mut rest = messages.map_ok(|message| message.put.unwrap_or_default()).boxed();
        let attributes = write_data(&mut rest, &mut upload).await?;
        tracing::info!(%caller, name = ?start.name, id, number, "put a part");
        self.stored(upload.finish(attributes.into()).await?)
    }

    async fn complete_multipart(
        &self,
        request: Request<v1::CompleteMultipartRequest>,
    ) -> Reply<v1::WriteResponse> {
        let caller = Caller::of(&request)?;
        let v1::CompleteMultipartRequest { object, id, numbers, attributes } = request.into_inner();
        let v1::PutStart { name, k, z, steps } = object.unwrap_or_default();
        let mut options = scheme_options(k, z, &steps);
        options.attributes = attributes.unwrap_or_default().into();
        self.log_if_no_redundancy(&caller, &options);
        let multipart = self.dealer.multipart(&name, &id)?;
        tracing::info!(%caller, ?name, id, "complete an upload");
        self.stored(multipart.complete(&numbers, options).await?)
    }

    async fn abort_multipart(
        &self,
        request: Request<v1::Multipart>,
    ) -> Reply<v1::AbortMultipartResponse> {
        let caller = Caller::of(&request)?;
        let v1::Multipart { name, id } = request.into_inner();
        let multipart = self.dealer.multipart(&name, &id)?;
        tracing::info!(%caller, ?name, id, "abort an upload");
        multipart.abort().await?;
        Ok(Response::new(v1::AbortMultipartResponse {}))
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<Self::GetStream> {
        let v1::GetRequest { name, range, from } = request.into_inner();
        let mut options = ReadOptions::new();
        if let Some(range) = range {
            options = options.range(range.first, range.last);
        }
        if !from.is_empty() {
            options = options.from_nodes(sizes(&from));
        }
        let download = self.dealer.client().read(&name, options).await?;
        let object = get_response::Part::Object(download.object().clone().into());
        let parts = stream::iter([Ok(object)]).chain(body(download, self.activity.clone()));
        Ok(Response::new(parts.map(|part| Ok(v1::GetResponse { part: Some(part?) })).boxed()))
    }

    async fn stat(&self, request: Request<v1::StatObjectRequest>) -> Reply<v1::StatObjectResponse> {
        let caller = Caller::of(&request)?;
        let request = request.into_inner();
        let client = self.dealer.client();
        let (object, attributes) = if request.attributes {
            // Attributes are as secret as the content, so a writer may not see them.
            caller.require(&[Role::Reader])?;
            let (object, attributes) = client.attributes(&request.name).await?;
            (object, Some(attributes.into()))
        } else {
            (client.stat(&request.name).await?, None)
        };
        Ok(Response::new(v1::StatObjectResponse { object: Some(object.into()), attributes }))
    }

    async fn list(
        &self,
        request: Request<v1::ListObjectsRequest>,
    ) -> Reply<v1::ListObjectsResponse> {
        self.page(request.into_inner(), OnUndecided::Fail).await
    }

    async fn list_past_undecided(
        &self,
        request: Request<v1::ListObjectsRequest>,
    ) -> Reply<v1::ListObjectsResponse> {
        self.page(request.into_inner(), OnUndecided::Report).await
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<v1::WriteResponse> {
        let caller = Caller::of(&request)?;
        let name = Name::new(&request.get_ref().name).map_err(Error::from)?;
        tracing::info!(%caller, %name, "delete");
        let missed = self.dealer.delete(name.as_str()).await?;
        Ok(Response::new(v1::WriteResponse { object: None, missed: self.missed(missed) }))
    }

    async fn raise_threshold(
        &self,
        request: Request<v1::RaiseThresholdRequest>,
    ) -> Reply<v1::RaiseThresholdResponse> {
        let caller = Caller::of(&request)?;
        let v1::RaiseThresholdRequest { name, threshold, dry_run } = request.into_inner();
        let plan =
            self.dealer.client().plan_threshold(&name, threshold as usize, |_, _| ()).await?;
        let intact = plan.intact_nodes().iter().map(|&node| node as u32).collect();
        let mut reply = v1::RaiseThresholdResponse { intact, ..Default::default() };
        if !dry_run {
            tracing::info!(%caller, ?name, threshold, "raise threshold");
            let report = plan.apply().await?;
            reply.threshold_in_force = report.threshold_in_force as u32;
            reply.missed = self.missed(report.missed);
        }
        Ok(Response::new(reply))
    }
}

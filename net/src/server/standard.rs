//! The services that gRPC tools expect of any server: health and reflection.

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::Role;
use staircase_proto::internal::DESCRIPTORS;
use tokio::sync::Mutex;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tonic_reflection::server::Builder;

use super::policy::{Rule, Weight};
use crate::expiry;
use crate::live::Live;

/// Expiry goes by the wall clock, which can jump, so no timer can be set for it.
const EXPIRY_CHECK_INTERVAL: Duration = Duration::from_millis(500);

const HEALTH: &str = "grpc.health.v1.Health";
const REFLECTION: [&str; 2] =
    ["grpc.reflection.v1.ServerReflection", "grpc.reflection.v1alpha.ServerReflection"];

/// The name in the metrics, and the rule, for any method of one of these services.
pub(super) fn rule(service: &str) -> Option<(&'static str, Rule)> {
    let rule = Rule { roles: &[Role::Reader, Role::Writer], weight: Weight::Light };
    match service {
        HEALTH => Some(("Health", rule)),
        _ => REFLECTION.contains(&service).then_some(("Reflection", rule)),
    }
}

/// Says whether the server as a whole, and its own service, are serving.
#[derive(Debug, Clone)]
pub struct Health {
    reporter: HealthReporter,
    service: &'static str,
    /// Held while the reporter is told, so that it ends up with the latest state.
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    /// What the server's owner last said.
    is_working: bool,
    has_expired: bool,
}

impl Health {
    /// Tells those who ask or watch. While a certificate has expired, they are told "no" anyway.
    pub async fn set_serving(&self, serving: bool) {
        let mut state = self.state.lock().await;
        state.is_working = serving;
        self.report(&state).await;
    }

    pub(super) async fn check_expiry(&self, live: &Live) {
        let fault = expiry::fault(&live.get());
        let mut state = self.state.lock().await;
        if state.has_expired != fault.is_some() {
            state.has_expired = fault.is_some();
            self.report(&state).await;
            if let Some(fault) = fault {
                tracing::error!(fault, "the server is not healthy");
            }
        }
    }

    pub(super) async fn watch_expiry(self, live: Live) {
        loop {
            tokio::time::sleep(EXPIRY_CHECK_INTERVAL).await;
            self.check_expiry(&live).await;
        }
    }

    async fn report(&self, state: &State) {
        let serving = state.is_working && !state.has_expired;
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        // To the health service, the empty name is the server as a whole.
        for name in ["", self.service] {
            self.reporter.set_service_status(name, status).await;
        }
    }
}

/// Adds them beside `service`.
pub(super) async fn add(mut routes: Routes, service: &'static str) -> (Routes, Health) {
    let (reporter, checks) = tonic_health::server::health_reporter();
    let health = Health { reporter, service, state: Arc::default() };
    health.set_serving(true).await;
    let described = || {
        Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(service)
            .with_service_name(HEALTH)
    };
    // Some tools know only the older version of reflection.
    let reflection = described().build_v1().and_then(|v1| Ok((v1, described().build_v1alpha()?)));
    match reflection {
        Ok((v1, v1alpha)) => routes = routes.add_service(v1).add_service(v1alpha),
        Err(error) => tracing::error!(%error, "cannot offer reflection"),
    }
    (routes.add_service(checks), health)
}

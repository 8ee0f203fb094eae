//! The services that gRPC tools expect of any server: health and reflection.

use staircase_proto::Role;
use staircase_proto::internal::DESCRIPTORS;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tonic_reflection::server::Builder;

use super::policy::{Rule, Weight};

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
}

impl Health {
    /// Tells those who ask or watch.
    pub async fn set_serving(&self, serving: bool) {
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
    let health = Health { reporter, service };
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

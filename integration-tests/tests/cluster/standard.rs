//! The health and reflection services.

use std::time::Duration;

use staircase_integration_tests::TestCluster;
use staircase_proto::{Identity, Role};
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

#[tokio::test]
async fn each_server_describes_itself_and_says_when_it_stops() {
    let cluster = TestCluster::start().await;
    let reader = cluster.security(&Identity::client("probe", &[Role::Reader]).unwrap());
    for (server, service) in
        [(Identity::Node(1), "staircase.v1.PartyNode"), (Identity::Dealer, "staircase.v1.Dealer")]
    {
        let channel = cluster.channel(server, &reader);
        let check = async |service: &str| {
            let request = HealthCheckRequest { service: service.into() };
            let reply = HealthClient::new(channel.clone()).check(request).await;
            reply.map(|reply| reply.get_ref().status()).map_err(|status| status.code())
        };
        assert_eq!([check("").await, check(service).await], [Ok(ServingStatus::Serving); 2]);
        assert_eq!(check("other").await, Err(Code::NotFound));

        let questions = [
            MessageRequest::ListServices(String::new()),
            MessageRequest::FileContainingSymbol(service.into()),
        ];
        let questions = questions.map(|question| ServerReflectionRequest {
            host: String::new(),
            message_request: Some(question),
        });
        let mut reflection = ServerReflectionClient::new(channel);
        let mut answers = reflection
            .server_reflection_info(tokio_stream::iter(questions))
            .await
            .unwrap()
            .into_inner();
        let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();
        let MessageResponse::ListServicesResponse(list) = next().await else { panic!() };
        let names: Vec<_> = list.service.into_iter().map(|service| service.name).collect();
        assert_eq!(names, [service, "grpc.health.v1.Health"]);
        let MessageResponse::FileDescriptorResponse(file) = next().await else { panic!() };
        assert!(String::from_utf8_lossy(&file.file_descriptor_proto[0]).contains("mutual TLS"));
    }

    let mut config = staircase_dealer::DealerConfig::new(
        staircase_proto::Address::loopback(0),
        cluster.client_config().with_security(cluster.security(&Identity::Dealer)),
    );
    config.repair = false;
    let id = config.client.cluster().clone();
    let dealer = staircase_dealer::DealerServer::start(config).await.unwrap();
    let channel =
        staircase_net::transport::channel(dealer.address(), &reader, &id, Identity::Dealer)
            .unwrap();
    let mut watch =
        HealthClient::new(channel).watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    tokio::spawn(dealer.stop(Duration::from_secs(60)));
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
}

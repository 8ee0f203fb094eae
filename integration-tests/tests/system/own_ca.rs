//! Certificates from OpenSSL, made as the docs say.

use std::process::Command;

use staircase_client::ClientConfig;
use staircase_integration_tests::{Processes, Staircase};

fn openssl(cli: &Staircase, args: &str) -> std::process::Output {
    Command::new("openssl").args(args.split(' ')).current_dir(cli.path("")).output().unwrap()
}

#[test]
#[ignore = "needs openssl"]
fn an_operators_own_ca_and_certificates_work_over_tls_1_3_only() {
    let cli = crate::staircase();
    std::fs::create_dir(cli.path("own")).unwrap();
    let ca = "req -x509 -newkey rsa:2048 -nodes -subj /O=Example/CN=Root -keyout own/ca-key.pem -out own/ca.pem";
    assert!(openssl(&cli, ca).status.success());
    cli.write("own/ca.pem", [cli.read("own/ca.pem"), cli.read("own/ca-key.pem")].concat());
    let mut cluster = Processes::init_with(cli, "--ca own ");
    assert!(!cluster.cli.path("cluster/ca").exists());
    assert!(!String::from_utf8(cluster.cli.read("cluster/node-1/ca.pem")).unwrap().contains("KEY"));
    (0..=6).for_each(|server| cluster.start_server(server));
    let cli = &cluster.cli;
    cli.pipe("put name", b"secret").ok();
    cli.run("cert renew cluster --ca own cluster/client").ok();

    let config = ClientConfig::load(cli.path("cluster/client.toml")).unwrap();
    let act_as = |name: &str, usage: &str| {
        let request = format!(
            "req -x509 -CA own/ca.pem -CAkey own/ca-key.pem -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
             -nodes -days 365 -subj /CN=x -addext basicConstraints=CA:FALSE -addext extendedKeyUsage={usage} \
             -addext subjectAltName=DNS:{name}.{}.staircase.internal \
             -keyout cluster/client/key.pem -out cluster/client/cert.pem",
            config.cluster(),
        );
        assert!(openssl(cli, &request).status.success());
    };
    act_as("alice.reader", "clientAuth");
    assert_eq!(cli.run("get name").text(), "secret");
    cli.run("rm name").exits(1, "needs the role writer, which alice (reader)");

    let connect = |version| {
        let own = "-CAfile own/ca.pem -cert cluster/client/cert.pem -key cluster/client/key.pem";
        openssl(cli, &format!("s_client -connect {} {own} {version}", config.nodes()[0]))
            .status
            .success()
    };
    assert!(connect("-tls1_3") && !connect("-tls1_2"));

    // A CA that lets a node's certificate act as a client does not thereby let the node in.
    act_as("node-2", "serverAuth,clientAuth");
    let ask = async { cluster.node(1).status(staircase_proto::v1::StatusRequest {}).await };
    let refusal = tokio::runtime::Runtime::new().unwrap().block_on(ask).unwrap_err();
    assert!(refusal.message().contains("that of node 2, not of a client"), "{refusal}");
}

#[test]
#[ignore = "needs openssl"]
fn certificates_verify_whatever_the_subject_of_the_ca() {
    let subjects =
        ["/DC=com/DC=example/OU=IT/OU=Storage/CN=Root", "/O=Example/OU=IT+OU=Storage+CN=Root"];
    let keys = ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384"];
    for (subject, key) in subjects.into_iter().zip(keys) {
        let cli = crate::staircase();
        std::fs::create_dir(cli.path("own")).unwrap();
        let ca = format!(
            "req -x509 -newkey {key} -nodes -multivalue-rdn -subj {subject} \
             -keyout own/ca-key.pem -out own/ca.pem"
        );
        assert!(openssl(&cli, &ca).status.success());
        let mut cluster = Processes::init_with(cli, "--ca own ");
        cluster.cli.run("cert renew cluster --ca own cluster/node-1").ok();
        for holder in ["node-1", "node-2", "client"] {
            let verify = format!("verify -CAfile own/ca.pem cluster/{holder}/cert.pem");
            let verified = openssl(&cluster.cli, &verify);
            assert!(verified.status.success(), "{subject}: {verified:?}");
        }
        (0..=6).for_each(|server| cluster.start_server(server));
        cluster.cli.pipe("put name", b"secret").ok();
    }
}

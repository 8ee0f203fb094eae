//! Properties of addresses, identities and certificates.
#![allow(clippy::unwrap_used)]

mod invariants;

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use invariants::{certificate, check_address, check_certificate, check_names};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use staircase_proto::{Address, ClusterId, Identity, Role};

const EXPIRES: &[u8] = b"20500101000000Z";

fn holders() -> impl Strategy<Value = (ClusterId, Identity)> {
    let label = || prop_oneof!["[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", "dealer|node-1|admin"];
    let roles = vec(select(&[Role::Reader, Role::Writer, Role::Admin][..]), 1..4);
    let identity = prop_oneof![
        (1..=255usize).prop_map(Identity::Node),
        Just(Identity::Dealer),
        (label(), roles).prop_map(|(name, roles)| Identity::client(&name, &roles).unwrap()),
    ];
    (label().prop_map(|label| label.try_into().unwrap()), identity)
}

fn borrow(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

/// Names that are valid or nearly so, from so few labels that they often meet.
const NEAR_NAMES: &str = "(node-(0|1|01|255|256|\\+1)|[dD]ealer|(al|al|AL|bo|\\*|-a|)\\.\
    (reader|writer|admin|root))\\.(c|c|C|d|c\\.c|)\\.(staircase\\.internal|STAIRCASE\\.internal|example)";

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_socket_address_survives_a_round_trip(ip: std::net::IpAddr, port: u16) {
        let text = SocketAddr::new(ip, port).to_string();
        prop_assert_eq!(&text.parse::<Address>().unwrap().to_string(), &text);
        check_address(&text);
    }

    #[test]
    fn a_host_name_only_loses_its_case(host in "[a-zA-Z0-9._-]{1,253}", port: u16) {
        let text = format!("{host}:{port}");
        prop_assert_eq!(text.parse::<Address>().unwrap().to_string(), text.to_lowercase());
    }

    #[test]
    fn any_text_is_refused_or_a_plain_address(
        text in prop_oneof!["\\[?[a-fF0-2:.%/@ \n]{0,6}\\]?:[+-]?[0-9]{0,6}", "(?s).{0,12}(:80)?"],
    ) {
        check_address(&text);
    }

    #[test]
    fn names_are_refused_or_are_those_of_one_holder(names in vec(NEAR_NAMES, 0..4)) {
        check_names(&borrow(&names));
    }

    #[test]
    fn a_second_holder_is_refused(one in holders(), other in holders()) {
        prop_assume!(one.0 != other.0);
        let names = [one.1.dns_names(&one.0), other.1.dns_names(&other.0)].concat();
        prop_assert_eq!(check_names(&borrow(&names)), None);
    }

    #[test]
    fn a_holder_survives_a_round_trip(holder in holders(), key: [u8; 32], upper: bool) {
        let mut names = holder.1.dns_names(&holder.0);
        names.push("host.example".to_owned());
        names.iter_mut().filter(|_| upper).for_each(|name| name.make_ascii_uppercase());
        let names = borrow(&names);
        prop_assert_eq!(&check_names(&names).unwrap(), &holder);

        let parse = |key: &[u8], expires| check_certificate(&certificate(&names, key, expires, &[]));
        let parsed = parse(&key, EXPIRES).unwrap();
        prop_assert_eq!((parsed.cluster, parsed.identity), holder);
        prop_assert_eq!(parsed.expires, SystemTime::UNIX_EPOCH + Duration::from_secs(2_524_608_000));
        let expired = parse(&key, b"19000101000000Z").unwrap();
        prop_assert_eq!((expired.key_id, expired.time_left()), (parsed.key_id, None));
        prop_assert_ne!(parse(&key[1..], EXPIRES).unwrap().key_id, parsed.key_id);
    }

    #[test]
    fn a_changed_certificate_is_refused_or_spells_out_its_holder(
        (cluster, identity) in holders(),
        edits in vec(any::<(Index, u8)>(), 1..4),
        len: Index,
    ) {
        let mut der = certificate(&borrow(&identity.dns_names(&cluster)), &[7; 32], EXPIRES, &[]);
        prop_assert!(check_certificate(&der[..len.index(der.len())]).is_none());
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut der) = byte);
        check_certificate(&der);
    }
}

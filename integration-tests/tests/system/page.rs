//! The status page, in a browser. `STAIRCASE_SCREENSHOTS` names a folder to keep pictures in.

use std::path::PathBuf;

use rustix::process::Signal;
use staircase_integration_tests::{Processes, eventually, http, random_bytes};
use staircase_proto::v1;

use crate::{outside, run, staircase};

/// Waits until the page says `last`, and gives the text of the document that Chromium makes of it.
async fn look(cluster: &Processes, picture: &str, last: &str) -> String {
    let address = cluster.monitor(0);
    eventually(last, async || http(&address, "GET /").contains(last)).await;
    let folder =
        std::env::var_os("STAIRCASE_SCREENSHOTS").map_or(cluster.cli.path(""), PathBuf::from);
    let picture = folder.join(picture);
    let host = address.split(':').next().unwrap();
    let args = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--hide-scrollbars",
        "--window-size=1040,900",
        "--enable-logging=stderr",
        "--dump-dom",
        &format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {host}"),
        &format!("--screenshot={}", picture.display()),
        &format!("http://{address}/"),
    ];
    let browser = run(outside(&cluster.cli, "chromium"), &args);
    assert!(!browser.stderr.contains(":CONSOLE"), "{}", browser.stderr);
    let document = browser.text();
    assert!(picture.metadata().unwrap().len() > 10_000);
    assert_eq!(document.matches("<rect").count(), 3 * 6 + 6 + 2 * 5 + 3 * 4);
    for absent in ["private", "src=", "href=", "url(", "<script"] {
        assert!(!document.contains(absent), "{absent} in {document}");
    }
    let texts = document.split('<').filter_map(|tag| Some(tag.split_once('>')?.1.trim()));
    texts.filter(|text| !text.is_empty()).collect::<Vec<_>>().join("|")
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn the_page_shows_a_healthy_and_a_degraded_cluster() {
    let mut cluster = Processes::start_patient(staircase());
    for object in 0..3 {
        cluster.cli.pipe(&format!("put private-{object}"), &random_bytes(object, 8 << 20)).ok();
        cluster.cli.run(&format!("get private-{object}")).ok();
    }
    let mut dealer = cluster.dealer_service();
    let mut reports =
        dealer.repair(v1::RepairRequest { quick: true, ..Default::default() }).await.unwrap();
    while reports.get_mut().message().await.unwrap().is_some() {}
    let page = look(&cluster, "healthy.png", "3 checked").await;
    for expected in [
        "|healthy|",
        "6 of 6 nodes up",
        "|Reads|survive 2|",
        "|Writes|survive 1|",
        "|Objects|3|",
        "|12.0 MiB saved|",
    ] {
        assert!(page.contains(expected), "{expected} in {page}");
    }

    cluster.stop(5, Signal::KILL);
    cluster.cli.run("get private-0").ok();
    let page = look(&cluster, "degraded.png", "5 of 6").await;
    for expected in
        ["|degraded|", "|Reads|survive 1|", "|Writes|survive 0|", "|down|Connection refused"]
    {
        assert!(page.contains(expected), "{expected} in {page}");
    }

    cluster.stop(2, Signal::KILL);
    let page = look(&cluster, "read-only.png", "4 of 6").await;
    assert!(page.contains("|read-only|") && page.contains("|Writes|failing|"), "{page}");
}

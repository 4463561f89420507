# promtool test rules docker/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - name: any alarm, for as long as it lasts
    interval: 5m
    input_series:
      - {series: 'todpack_alarm{instance="pole", alarm="disk"}', values: 0 1 0}
      - {series: 'todpack_alarm{instance="pole", alarm="full"}', values: 0 0 0}
    alert_rule_test:
      - {alertname: TodpackAlarm, eval_time: 0m}
      - alertname: TodpackAlarm
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: pole, alarm: disk}
            exp_annotations: {summary: "pole has the alarm disk: run todpack status there"}
      - {alertname: TodpackAlarm, eval_time: 10m}

  - name: a daemon that stays down, but not a restart or another program
    interval: 5m
    input_series:
      - {series: 'up{job="todpack-uplink", instance="pole"}', values: 1 0 0}
      - {series: 'up{job="todpack-ground", instance="north"}', values: 1 1 0}
      - {series: 'up{job="node", instance="other"}', values: 0 0 0}
    alert_rule_test:
      - alertname: TodpackDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: todpack-uplink, instance: pole}
            exp_annotations: {summary: "pole does not answer: see the daemon's log"}

  - name: a status that stands still, but not a slow start or a wrong clock
    interval: 1m
    input_series:
      - {series: 'todpack_updated_seconds{instance="pole"}', values: 0+60x10 600x30}
      - {series: 'todpack_updated_seconds{instance="north"}', values: -9000x12 -8220+60x28}
    alert_rule_test:
      - {alertname: TodpackStalled, eval_time: 15m}
      - alertname: TodpackStalled
        eval_time: 35m
        exp_alerts:
          - exp_labels: {instance: pole}
            exp_annotations: {summary: "The status of pole stands still: check its disk, and restart it"}

  - name: a stream that stops at the uplink, but not one whose clock is behind
    interval: 1m
    input_series:
      - {series: 'todpack_stream_last_sample_seconds{job="todpack-uplink", stream="w1"}', values: 0+60x10 600x80}
      - {series: 'todpack_stream_last_sample_seconds{job="todpack-uplink", stream="w2"}', values: -9000+60x90}
      - {series: 'todpack_stream_last_sample_seconds{job="todpack-ground", stream="w2"}', values: 0x90}
    alert_rule_test:
      - {alertname: TodpackStreamStopped, eval_time: 65m}
      - alertname: TodpackStreamStopped
        eval_time: 75m
        exp_alerts:
          - exp_labels: {job: todpack-uplink, stream: w1}
            exp_annotations: {summary: "Stream w1 has had no sample for an hour: check its producer"}

  - name: a spool that fills, but not one that drains each day or has weeks left
    interval: 5m
    input_series:
      - {series: 'todpack_free_bytes{instance="filling"}', values: 1300-1x576}
      - {series: 'todpack_free_bytes{instance="daily"}', values: 600-1x239 360+5x47 600-1x239 360+5x48}
      - {series: 'todpack_free_bytes{instance="roomy"}', values: 9000-1x576}
    alert_rule_test:
      - {alertname: TodpackDiskFilling, eval_time: 6h}
      - alertname: TodpackDiskFilling
        eval_time: 44h
        exp_alerts:
          - exp_labels: {instance: filling}
            exp_annotations: {summary: "The spool or archive of filling will be full within three days: make room"}

  - name: an uplink that misses a pass
    interval: 5m
    input_series:
      - {series: 'todpack_uplink_silent_seconds{uplink="dead"}', values: 0+300x450}
      - {series: 'todpack_uplink_silent_seconds{uplink="daily"}', values: 0+300x287 0+300x162}
    alert_rule_test:
      - {alertname: TodpackUplinkSilent, eval_time: 23h}
      - alertname: TodpackUplinkSilent
        eval_time: 37h
        exp_alerts:
          - exp_labels: {uplink: dead}
            exp_annotations: {summary: "Uplink dead has been silent for 36 hours: check it and the link"}

# Prometheus alert rules. A link that is down is no alert, since it is down for most of each day.
groups:
  - name: todpack
    rules:
      - alert: TodpackAlarm
        expr: todpack_alarm == 1
        annotations:
          summary: "{{ $labels.instance }} has the alarm {{ $labels.alarm }}: run todpack status there"

      - alert: TodpackDown
        expr: up{job=~"todpack-(uplink|ground)"} == 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} does not answer: see the daemon's log"

      # It needs no two clocks to agree, and waits as long as systemd does for a start.
      - alert: TodpackStalled
        expr: changes(todpack_updated_seconds[5m]) == 0
        for: 15m
        annotations:
          summary: "The status of {{ $labels.instance }} stands still: check its disk, and restart it"

      # Only at the uplink: at the ground, every stream stops whenever the satellite sets.
      # Unlike the alarm `stopped`, it counts a producer that has closed and not come back.
      - alert: TodpackStreamStopped
        expr: >
          todpack_stream_last_sample_seconds{job="todpack-uplink"}
          == todpack_stream_last_sample_seconds offset 1h
        annotations:
          summary: "Stream {{ $labels.stream }} has had no sample for an hour: check its producer"

      # The trend is taken over two days, as the spool fills and drains once in each.
      - alert: TodpackDiskFilling
        expr: >
          predict_linear(todpack_free_bytes[2d], 3 * 86400) < 0
          and todpack_free_bytes < 0.8 * max_over_time(todpack_free_bytes[2d])
        for: 30m
        annotations:
          summary: "The spool or archive of {{ $labels.instance }} will be full within three days: make room"

      # 36 hours is one missed daily pass, with half a day to spare.
      - alert: TodpackUplinkSilent
        expr: todpack_uplink_silent_seconds > 36 * 3600
        annotations:
          summary: "Uplink {{ $labels.uplink }} has been silent for 36 hours: check it and the link"

# docs/monitoring.md says what to do about each alert.
#
# A cell that has moved leaves an idle copy on its former replica. So rules about a cell look only at the copy with
# the latest report, or at the copies whose slots advance.
groups:
  - name: swim
    rules:
      - alert: SwimGatewaySilent
        expr: time() - max by (job, cell) (swim_last_report_timestamp_seconds) > 30
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Cell {{ $labels.cell }} has had no report accepted for {{ $value | humanizeDuration }}."

      # The bound assumes fresh samples, so the age that sampling alone causes is added to it. The bound also ignores
      # late feedback, bursts of loss and the wait for an uplink slot. In a busy cell the factor of 2 allows for those.
      # In a lightly loaded cell, whose bound is near 1 slot for each source, the 5 slots for each unit of weight do.
      - alert: SwimAgeFarAboveBound
        expr: |
          rate(swim_summed_age_slots_total[2m]) / (rate(swim_slots_total[2m]) > 0)
            > 2 * avg_over_time(swim_bound_slots[2m])
            + 2 * rate(swim_summed_sampling_age_slots_total[2m]) / rate(swim_slots_total[2m])
            + 5 * avg_over_time(swim_living_weight[2m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The total weighted age of cell {{ $labels.cell }} is {{ $value | humanize }}, far above its bound."

      # The server's verdict already rests on a long window, so a minute is enough. The reason is dropped from the
      # labels, so that a change of reason does not restart that minute.
      - alert: SwimAgeLimitBroken
        expr: max without (reason) (swim_limit_broken) > 0 and ignoring (group) rate(swim_slots_total[1m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            The age limit of group {{ $labels.group }} in cell {{ $labels.cell }} does not hold:
            {{- range printf "swim_limit_broken{cell=%q, group=%q, instance=%q} > 0" $labels.cell $labels.group $labels.instance | query }}
            {{ .Labels.reason }}{{ end }}.

      - alert: SwimSourceLimitFails
        expr: |
          max without (reason) (swim_failing_source_limit_use)
            and ignoring (source, source_id) rate(swim_slots_total[2m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            Source {{ $labels.source }} in cell {{ $labels.cell }} is above its age limit
            {{ printf "%.1f" $value }} times as much as is allowed.

      # 1 ms is a 5G slot. Set the threshold to the time that your gateway can wait, less the round trip.
      - alert: SwimSlowDecisions
        expr: histogram_quantile(0.99, sum by (job, cell, le) (rate(swim_decision_seconds_bucket[2m]))) > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "1% of the decisions for cell {{ $labels.cell }} take over {{ $value | humanizeDuration }}."

      - alert: SwimDeadSources
        expr: swim_dead_sources > 0 and rate(swim_slots_total[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Cell {{ $labels.cell }} has sources that do not answer: {{ $value }}."

      # The server has already waited for many of the source's periods.
      - alert: SwimOverdueSources
        expr: swim_overdue_sources > 0 and rate(swim_slots_total[1m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Cell {{ $labels.cell }} has sources whose samples are overdue: {{ $value }}."

      - alert: SwimModelMismatch
        expr: swim_model_mismatch > 0.1 and rate(swim_slots_total[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A success probability of cell {{ $labels.cell }} is off by {{ printf "%.2f" $value }} or more.'

      # A scheduler that is gone takes its cells' series with it, so no rule above can fire.
      - alert: SwimSchedulerDown
        expr: up{job="swim-scheduler"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Scheduler {{ $labels.instance }} cannot be scraped."

      # Where targets are discovered, one that is gone has no `up` at all.
      - alert: SwimSchedulersAbsent
        expr: absent(up{job="swim-scheduler"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows of no scheduler.

      - alert: SwimCheckpointsFailing
        expr: rate(swim_checkpoint_failures_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Scheduler {{ $labels.instance }} cannot write to its state folder."

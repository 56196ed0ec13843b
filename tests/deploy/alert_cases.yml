# For `promtool test rules`. Each test has cells that must fire beside others that must not.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s

tests:
  - name: a silent gateway, but not a cell that has moved to another replica
    interval: 30s
    input_series:
      - {series: 'swim_last_report_timestamp_seconds{cell="silent"}', values: 0+30x4 120x20}
      - {series: 'swim_last_report_timestamp_seconds{cell="moved", instance="old"}', values: 0x24}
      - {series: 'swim_last_report_timestamp_seconds{cell="moved", instance="new"}', values: 0+30x24}
    alert_rule_test:
      - {alertname: SwimGatewaySilent, eval_time: 2m30s}
      - alertname: SwimGatewaySilent
        eval_time: 4m
        exp_alerts:
          - exp_labels: {cell: silent, severity: critical}
            exp_annotations: {summary: Cell silent has had no report accepted for 2m 0s.}

  - name: an age far above the bound, but not that of TDD and late feedback, of slow sensors, or of an idle cell
    interval: 30s
    input_series:
      - {series: 'swim_summed_age_slots_total{cell="stale"}', values: 0+900000x20}
      - {series: 'swim_slots_total{cell="stale"}', values: 0+1000x20}
      - {series: 'swim_summed_sampling_age_slots_total{cell="stale"}', values: 0x20}
      - {series: 'swim_bound_slots{cell="stale"}', values: 172x20}
      - {series: 'swim_living_weight{cell="stale"}', values: 50x20}
      - {series: 'swim_summed_age_slots_total{cell="busy-tdd"}', values: 0+7000000x20}
      - {series: 'swim_slots_total{cell="busy-tdd"}', values: 0+1000x20}
      - {series: 'swim_summed_sampling_age_slots_total{cell="busy-tdd"}', values: 0x20}
      - {series: 'swim_bound_slots{cell="busy-tdd"}', values: 5000x20}
      - {series: 'swim_living_weight{cell="busy-tdd"}', values: 250x20}
      - {series: 'swim_summed_age_slots_total{cell="light-tdd"}', values: 0+16000x20}
      - {series: 'swim_slots_total{cell="light-tdd"}', values: 0+1000x20}
      - {series: 'swim_summed_sampling_age_slots_total{cell="light-tdd"}', values: 0x20}
      - {series: 'swim_bound_slots{cell="light-tdd"}', values: 4.5x20}
      - {series: 'swim_living_weight{cell="light-tdd"}', values: 4x20}
      - {series: 'swim_summed_age_slots_total{cell="idle"}', values: 900000x20}
      - {series: 'swim_slots_total{cell="idle"}', values: 1000x20}
      - {series: 'swim_summed_sampling_age_slots_total{cell="idle"}', values: 0x20}
      - {series: 'swim_bound_slots{cell="idle"}', values: 172x20}
      - {series: 'swim_living_weight{cell="idle"}', values: 50x20}
      - {series: 'swim_summed_age_slots_total{cell="slow-sensors"}', values: 0+5200000x20}
      - {series: 'swim_slots_total{cell="slow-sensors"}', values: 0+1000x20}
      - {series: 'swim_summed_sampling_age_slots_total{cell="slow-sensors"}', values: 0+5000000x20}
      - {series: 'swim_bound_slots{cell="slow-sensors"}', values: 60x20}
      - {series: 'swim_living_weight{cell="slow-sensors"}', values: 20x20}
      - {series: 'swim_summed_age_slots_total{cell="starved-sensors"}', values: 0+12000000x20}
      - {series: 'swim_slots_total{cell="starved-sensors"}', values: 0+1000x20}
      - {series: 'swim_summed_sampling_age_slots_total{cell="starved-sensors"}', values: 0+5000000x20}
      - {series: 'swim_bound_slots{cell="starved-sensors"}', values: 60x20}
      - {series: 'swim_living_weight{cell="starved-sensors"}', values: 20x20}
    alert_rule_test:
      - {alertname: SwimAgeFarAboveBound, eval_time: 4m}
      - alertname: SwimAgeFarAboveBound
        eval_time: 8m
        exp_alerts:
          - exp_labels: {cell: stale, severity: warning}
            exp_annotations: {summary: "The total weighted age of cell stale is 900, far above its bound."}
          - exp_labels: {cell: starved-sensors, severity: warning}
            exp_annotations: {summary: "The total weighted age of cell starved-sensors is 12k, far above its bound."}

  - name: 2% of decisions slow, but not 0.5%
    interval: 30s
    input_series:
      - {series: 'swim_decision_seconds_bucket{cell="slow", le="0.001"}', values: 0+980x20}
      - {series: 'swim_decision_seconds_bucket{cell="slow", le="0.003"}', values: 0+1000x20}
      - {series: 'swim_decision_seconds_bucket{cell="slow", le="+Inf"}', values: 0+1000x20}
      - {series: 'swim_decision_seconds_bucket{cell="quick", le="0.001"}', values: 0+995x20}
      - {series: 'swim_decision_seconds_bucket{cell="quick", le="0.003"}', values: 0+1000x20}
      - {series: 'swim_decision_seconds_bucket{cell="quick", le="+Inf"}', values: 0+1000x20}
    alert_rule_test:
      - {alertname: SwimSlowDecisions, eval_time: 4m}
      - alertname: SwimSlowDecisions
        eval_time: 8m
        exp_alerts:
          - exp_labels: {cell: slow, severity: warning}
            exp_annotations: {summary: 1% of the decisions for cell slow take over 2ms.}

  - name: lasting faults of the radio, but not passing ones, or those of a copy left on another replica
    interval: 30s
    input_series:
      - {series: 'swim_slots_total{cell="lasting"}', values: 0+1000x20}
      - {series: 'swim_dead_sources{cell="lasting"}', values: 2x20}
      - {series: 'swim_model_mismatch{cell="lasting"}', values: 0.3x20}
      - {series: 'swim_slots_total{cell="passing"}', values: 0+1000x20}
      - {series: 'swim_dead_sources{cell="passing"}', values: 0x12 1x8}
      - {series: 'swim_model_mismatch{cell="passing"}', values: 0.05x12 0.3x8}
      - {series: 'swim_slots_total{cell="left-behind"}', values: 1000x20}
      - {series: 'swim_dead_sources{cell="left-behind"}', values: 2x20}
      - {series: 'swim_model_mismatch{cell="left-behind"}', values: 0.3x20}
    alert_rule_test:
      - {alertname: SwimDeadSources, eval_time: 4m}
      - {alertname: SwimModelMismatch, eval_time: 4m}
      - alertname: SwimDeadSources
        eval_time: 8m
        exp_alerts:
          - exp_labels: {cell: lasting, severity: warning}
            exp_annotations: {summary: "Cell lasting has sources that do not answer: 2."}
      - alertname: SwimModelMismatch
        eval_time: 8m
        exp_alerts:
          - exp_labels: {cell: lasting, severity: warning}
            exp_annotations: {summary: A success probability of cell lasting is off by 0.30 or more.}

  - name: sources that stay overdue, but not for a moment, or in a copy that was left behind
    interval: 30s
    input_series:
      - {series: 'swim_slots_total{cell="stuck"}', values: 0+1000x10}
      - {series: 'swim_overdue_sources{cell="stuck"}', values: 0x2 3x8}
      - {series: 'swim_slots_total{cell="passing"}', values: 0+1000x10}
      - {series: 'swim_overdue_sources{cell="passing"}', values: 0x5 1 0x4}
      - {series: 'swim_slots_total{cell="left-behind"}', values: 1000x10}
      - {series: 'swim_overdue_sources{cell="left-behind"}', values: 2x10}
    alert_rule_test:
      - {alertname: SwimOverdueSources, eval_time: 2m}
      - alertname: SwimOverdueSources
        eval_time: 3m
        exp_alerts:
          - exp_labels: {cell: stuck, severity: warning}
            exp_annotations: {summary: "Cell stuck has sources whose samples are overdue: 3."}

  - name: a scheduler that is gone or cannot save, but not one that restarts or failed to save once
    interval: 30s
    input_series:
      - {series: 'up{job="swim-scheduler", instance="gone"}', values: 1x4 0x16}
      - {series: 'up{job="swim-scheduler", instance="restarts"}', values: 1x13 0x2 1x4}
      - {series: 'up{job="other", instance="gone"}', values: 0x20}
      - {series: 'swim_checkpoint_failures_total{instance="full"}', values: 0+30x20}
      - {series: 'swim_checkpoint_failures_total{instance="once"}', values: 0 1x19}
    alert_rule_test:
      - {alertname: SwimSchedulerDown, eval_time: 3m}
      - {alertname: SwimCheckpointsFailing, eval_time: 4m}
      - alertname: SwimSchedulerDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: swim-scheduler, instance: gone, severity: critical}
            exp_annotations: {summary: Scheduler gone cannot be scraped.}
      - alertname: SwimCheckpointsFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: full, severity: warning}
            exp_annotations: {summary: Scheduler full cannot write to its state folder.}

  - name: every scheduler has vanished, but not only one, or all for a moment
    interval: 30s
    input_series:
      - {series: 'up{job="swim-scheduler", instance="a"}', values: 1x2 stale}
      - {series: 'up{job="swim-scheduler", instance="b"}', values: 1x9 stale _ 1x4 stale}
      - {series: 'up{job="other"}', values: 1x30}
    alert_rule_test:
      - {alertname: SwimSchedulersAbsent, eval_time: 4m30s}
      - {alertname: SwimSchedulersAbsent, eval_time: 5m30s}
      - alertname: SwimSchedulersAbsent
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: swim-scheduler, severity: critical}
            exp_annotations: {summary: Prometheus knows of no scheduler.}

  - name: a broken limit whose reason changes, but not one that holds, a passing one, or that of an idle copy
    interval: 30s
    input_series:
      - {series: 'swim_limit_broken{cell="hall", group="arms", reason="bad_link"}', values: 1x2 0x10}
      - {series: 'swim_limit_broken{cell="hall", group="arms", reason="too_few_channels"}', values: 0x2 1x10}
      - {series: 'swim_limit_broken{cell="hall", group="doors", reason="bad_link"}', values: 0 0 0 1 0x8}
      - {series: 'swim_slots_total{cell="hall"}', values: 0+1000x12}
      - {series: 'swim_limit_broken{cell="idle", group="arms", reason="bad_link"}', values: 1x12}
      - {series: 'swim_slots_total{cell="idle"}', values: 1000x12}
    alert_rule_test:
      - {alertname: SwimAgeLimitBroken, eval_time: 1m}
      - alertname: SwimAgeLimitBroken
        eval_time: 2m
        exp_alerts:
          - exp_labels: {cell: hall, group: arms, severity: critical}
            exp_annotations: {summary: "The age limit of group arms in cell hall does not hold: too_few_channels."}

  - name: a failing source whose reason changes, but not a passing one, or that of an idle copy
    interval: 30s
    input_series:
      - {series: 'swim_failing_source_limit_use{cell="hall", source="agv #7", source_id="7", reason="barred"}', values: 3.25x2 stale}
      - {series: 'swim_failing_source_limit_use{cell="hall", source="agv #7", source_id="7", reason="bad_link"}', values: _x3 4.5x9}
      - {series: 'swim_failing_source_limit_use{cell="hall", source="door", source_id="9", reason="bad_link"}', values: _x3 2 stale}
      - {series: 'swim_slots_total{cell="hall"}', values: 0+1000x12}
      - {series: 'swim_failing_source_limit_use{cell="idle", source="door", source_id="9", reason="bad_link"}', values: 2x12}
      - {series: 'swim_slots_total{cell="idle"}', values: 1000x12}
    alert_rule_test:
      - {alertname: SwimSourceLimitFails, eval_time: 1m}
      - alertname: SwimSourceLimitFails
        eval_time: 2m
        exp_alerts:
          - exp_labels: {cell: hall, source: "agv #7", source_id: "7", severity: warning}
            exp_annotations: {summary: "Source agv #7 in cell hall is above its age limit 4.5 times as much as is allowed."}

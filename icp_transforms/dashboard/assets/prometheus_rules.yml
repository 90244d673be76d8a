# Alerts on the metrics of `icp serve`. The monitor has already done the statistics, so the first
# rules have no threshold: tune its tolerated_loss and patience instead. They follow incidents, which
# add up the evidence of many windows. The group "(all)" is a loss that all groups share.
groups:
  - name: icp
    rules:
      - alert: IcpUndercoverage
        expr: icp_incident{alert="undercoverage"} == 1
        labels: {severity: critical}
        annotations:
          summary: Intervals miss too many labels{{ with $labels.group }} in {{ . }}{{ end }}
          description: Look for the cause on the report page, then refit on recent labels or adapt.
      - alert: IcpLevelUndercoverage
        expr: icp_incident{alert="level_undercoverage"} == 1
        labels: {severity: warning}
        annotations:
          summary: Intervals miss too many labels at some predictions{{ with $labels.group }} in {{ . }}{{ end }}
          description: The report page's heat map shows which levels.
      - alert: IcpBias
        expr: icp_incident{alert="bias"} == 1
        labels: {severity: warning}
        annotations:
          summary: Labels have moved away from the calibrated predictions{{ with $labels.group }} in {{ . }}{{ end }}
          description: The sign of icp_bias gives the direction.
      - alert: IcpPredictionShift
        expr: icp_incident{alert="prediction_shift"} == 1
        labels: {severity: info}
        annotations:
          summary: The mix of predictions differs from calibration{{ with $labels.group }} in {{ . }}{{ end }}
          description: The model's inputs have changed. Coverage may still hold.
      - alert: IcpFeatureShift
        expr: icp_incident{alert="feature_shift"} == 1
        labels: {severity: info}
        annotations:
          summary: A watched input has moved from the baseline{{ with $labels.group }} in {{ . }}{{ end }}
          description: The report page and icp_feature_alert name the column.
      - alert: IcpLoneAlert
        expr: icp_alert == 1 unless icp_incident == 1
        labels: {severity: info}
        annotations:
          summary: One window raised {{ $labels.alert }}{{ with $labels.group }} in {{ . }}{{ end }}
          description: It may be chance. icp_evidence_ratio shows how near an incident is.
      - alert: IcpTooFewLabels
        expr: icp_too_few_labels == 1
        labels: {severity: info}
        annotations:
          summary: Too few labels to judge coverage{{ with $labels.group }} in {{ . }}{{ end }}
          description: A fault would take long to show. Use longer windows, or label more events.
      - alert: IcpCorrelatedEvents
        expr: icp_correlated_events == 1
        labels: {severity: info}
        annotations:
          summary: Events are correlated, so healthy windows alert more often than stated
          description: Give the monitor a baseline of healthy, timestamped events.
      # Set these three limits to a few times your longest gap between events, your report period
      # and your usual label delay.
      - alert: IcpStreamSilent
        expr: icp_last_event_age_seconds > 600
        labels: {severity: warning}
        annotations:
          summary: The streaming job has read no event for {{ $value | humanizeDuration }}
          description: The job has stopped, or no events arrive.
      - alert: IcpReportsStale
        expr: time() - icp_window_end_timestamp_seconds > 3 * 3600
        labels: {severity: warning}
        annotations:
          summary: No new report for {{ $value | humanizeDuration }}{{ with $labels.group }} in {{ . }}{{ end }}
          description: The job has stopped, its watermark is stuck, or no events arrive.
      - alert: IcpLabelsStale
        expr: icp_window_end_timestamp_seconds - icp_labelled_window_end_timestamp_seconds > 24 * 3600
        labels: {severity: warning}
        annotations:
          summary: Labels are {{ $value | humanizeDuration }} behind{{ with $labels.group }} in {{ . }}{{ end }}
          description: Coverage and bias are being judged on old windows.
      - alert: IcpReportsUnreadable
        expr: icp_unreadable_reports > 0
        labels: {severity: warning}
        annotations:
          summary: Some reports could not be read
          description: The report page names the first file and line.
      - alert: IcpNoReports
        expr: absent(icp_window_end_timestamp_seconds)
        for: 3h
        labels: {severity: warning}
        annotations:
          summary: No report has been found
          description: Check that icp serve reads the folder that the job writes.
      - alert: IcpServerDown
        expr: up{job="icp"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: icp serve does not answer at {{ $labels.instance }}
          description: No coverage alert can fire until it is back.

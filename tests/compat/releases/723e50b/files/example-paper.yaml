# The paper's Algorithm 1, with the values of its parameter table written out.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
sites:
  - host: victim.test
    origin: http://198.18.2.1:80
    tunnel: {key_file: site.key}
    profile: paper
    parameters:
      period: 4s
      max_samples: 128
      feedback_wait: 1s
      loss_threshold: 5%
      history_weight: 0.8
      min_packets: 5
      slr_batch: 100

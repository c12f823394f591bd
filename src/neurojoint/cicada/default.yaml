# neurojoint's configuration for CICADA folders. A converter whose files are absent does nothing.
# To change it for one session, save a copy in the session's folder as create_nwb_data.yaml.
order:
  - ConvertAbfToNWB
  - ConvertCiMovieToNWB
  - ConvertCellTypeToNWB
  - ConvertSuite2pRoisToNWB
  - ConvertFijiRoisToNWB
  - ConvertNeuralActivityToNWB
  - ConvertTimeIntervalsToNWB
  - ConvertBehaviorMovieToNWB

CreateNWB:
  session_data_yaml: {keyword: [session_data], extension: [yaml, yml]}
  subject_data_yaml: {keyword: [subject_data], extension: [yaml, yml]}

ConvertAbfToNWB:
  abf_file_name: {extension: [abf]}
  abf_yaml_file_name:
    keyword: [abf]
    keyword_to_exclude: [session_data, subject_data, create_nwb_data]
    extension: [yaml, yml]

ConvertCiMovieToNWB:
  format: {value: external}  # or tiff, to copy the frames into the NWB file
  motion_corrected_file_name:
    keyword_to_exclude: [non_corr, non-corr, noncorr, non_mot, non-mot, nonmot, uncorrected, original, avg]
    extension: [tif, tiff]
  non_motion_corrected_file_name: {keyword: [non, corr], extension: [tif, tiff]}
  original_movie_file_name: {keyword: [original], extension: [tif, tiff]}
  xy_translation_file_name: {keyword: [xy], extension: [npy, mat]}

ConvertCellTypeToNWB:
  cell_type_predictions_file: {keyword: [cell_type], extension: [npy, npz]}
  cell_type_config_file: {keyword: [cell_type], extension: [yaml, yml]}

ConvertSuite2pRoisToNWB:
  data_id: {value: all_cells}
  suite2p_dir: {keyword: [suite2p]}
  cell_type_codes: {from_other_converter: ConvertCellTypeToNWB, value: cell_type_codes}
  cell_type_names: {from_other_converter: ConvertCellTypeToNWB, value: cell_type_names}

ConvertFijiRoisToNWB:
  data_id: {value: imagej}
  fiji_coords_file: {extension: [zip, roi]}

# Without a data_id, these go to the first set of ROIs.
ConvertNeuralActivityToNWB:
  1:
    predictions: {dir: [predictions], keyword_to_exclude: [cell_type], extension: [npy, npz, mat]}
  2:
    predictions: {keyword: [predictions], keyword_to_exclude: [cell_type], extension: [npy, npz, mat]}
  3:
    raster: {keyword: [raster], keyword_to_exclude: [predictions], extension: [npy, npz, mat]}

ConvertTimeIntervalsToNWB:
  1:
    name: {value: twitches}
    intervals_data: {keyword: [mvts_categories], extension: [npz], value: shift_twitch}
  2:
    name: {value: long_movement}
    intervals_data: {keyword: [mvts_categories], extension: [npz], value: shift_long}
  3:
    name: {value: unclassified_movement}
    intervals_data: {keyword: [mvts_categories], extension: [npz], value: shift_unclassified}
  4:
    name: {value: z_shift_movements}
    intervals_data: {keyword: [z_mvts], keyword_to_exclude: [categories], extension: [yaml, yml]}
  5:
    behavior: {value: true}
    intervals_data: {keyword: [behavio], keyword_to_exclude: [frame], extension: [npz]}

ConvertBehaviorMovieToNWB:
  1:
    behavior_movie_file_name: {keyword_to_exclude: ["23109588"], extension: [avi, mp4]}
  2:
    behavior_movie_file_name: {keyword: ["23109588"], extension: [avi, mp4]}
